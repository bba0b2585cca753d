# Print lme4's log-likelihood, or NA, for each design in the folder that beside_lme4.py has written.
suppressMessages(library(lme4))
folder <- commandArgs(trailingOnly = TRUE)[1]
data <- read.csv(file.path(folder, "data.csv"))
models <- read.csv(file.path(folder, "models.csv"))
for (number in seq_len(nrow(models))) {
  model <- models[number, ]
  rows <- data[data$design == number, ]
  loglik <- tryCatch(suppressMessages(suppressWarnings(as.numeric(logLik(
    if (model$family == "gaussian") lmer(as.formula(model$formula), rows, REML = model$method == "reml")
    else glmer(as.formula(model$formula), rows, family = poisson)
  )))), error = function(error) NA)
  cat(format(loglik, digits = 12), "\n")
}
