# Time lme4, with or without cAIC4. Arguments: a CSV file, a formula, a family and a task.
# Prints the median seconds, the peak megabytes, the log-likelihood and the df.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages({ library(lme4); library(cAIC4) })
if (!grepl("openblas|mkl|accelerate|veclib|blis|atlas", extSoftVersion()[["BLAS"]], ignore.case = TRUE)) {
  cat("R has no optimised BLAS, which would be unfair to it. On Debian, install libopenblas0-pthread.\n", file = stderr())
  quit(status = 1)
}
data <- read.csv(arguments[1])
model <- as.formula(arguments[2])

run <- function() {
  fit <- if (arguments[3] == "gaussian") {
    lmer(model, data, REML = FALSE, control = lmerControl(calc.derivs = FALSE))
  } else {
    glmer(model, data, family = poisson, control = glmerControl(calc.derivs = FALSE))
  }
  df <- switch(arguments[4], fit = NA, caic = cAIC(fit)$df,
               bootstrap = cAIC(fit, method = "conditionalBootstrap", B = 500)$df + 1)  # it does not count sigma
  c(as.numeric(logLik(fit)), df)
}

invisible(lmer(Reaction ~ Days + (1 | Subject), sleepstudy))  # load what the first fit would
seconds <- c()
while (length(seconds) < 9 && sum(seconds) < 2) {
  seconds <- c(seconds, system.time(answer <- suppressWarnings(run()))[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NA"
peak <- suppressWarnings(as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE)))) / 1024
cat(median(seconds), peak, format(answer, digits = 12), "\n")
