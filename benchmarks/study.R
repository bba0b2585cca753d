# The loop that `study` replaces, with lme4 and cAIC4. Arguments: the number of samples from each model.
# Prints the processor seconds, and how often the mAIC and the cAIC choose the true model, for each truth.
suppressMessages({library(lme4); library(cAIC4)})
n <- as.integer(commandArgs(trailingOnly = TRUE)[1])
set.seed(1)
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
data <- sleepstudy
fits <- list(lm(Reaction ~ Days, data),
             lmer(Reaction ~ Days + (1 | Subject), data, REML = FALSE, control = control),
             lmer(Reaction ~ Days + (Days | Subject), data, REML = FALSE, control = control))

choices <- function(response) {
  data$Reaction <<- response  # at a boundary, cAIC4 fits a smaller model to the data that the call names
  refits <- lapply(fits, update)
  marginal <- sapply(refits, AIC)
  conditional <- c(marginal[1], sapply(refits[-1], function(fit) tryCatch(cAIC(fit)$caic, error = function(e) NA)))
  c(which.min(round(marginal, 4)), which.min(round(conditional, 4)))
}

seconds <- system.time(shares <- sapply(seq_along(fits), function(truth) {
  rowMeans(suppressMessages(suppressWarnings(sapply(simulate(fits[[truth]], n), choices))) == truth)
}))[["user.self"]]
cat(seconds, t(shares), "\n")
