# Print lme4's log-likelihood, or NA, for each design in the folder that beside_lme4.py has written.
suppressMessages(library(lme4))
folder <- commandArgs(trailingOnly = TRUE)[1]
data <- read.csv(file.path(folder, "data.csv"))
data <- split(data, data$design)
quick <- list(lmer = lmerControl(calc.derivs = FALSE), glmer = glmerControl(calc.derivs = FALSE))
models <- read.csv(file.path(folder, "models.csv"))
for (number in seq_len(nrow(models))) {
  model <- models[number, ]
  rows <- data[[number]]
  loglik <- tryCatch(suppressMessages(suppressWarnings(as.numeric(logLik(
    if (model$family == "gaussian") lmer(as.formula(model$formula), rows, REML = model$method == "reml", control = quick$lmer)
    else glmer(as.formula(model$formula), rows, family = if (model$family == "poisson") poisson else binomial, control = quick$glmer)
  )))), error = function(error) NA)
  cat(format(loglik, digits = 12), "\n")
}
