# Time lme4, with or without cAIC4, or glmmTMB or bam. Arguments: the program, a CSV file, a formula, a family and a task.
# Prints the median seconds, the peak megabytes, the log-likelihood and the df.
program <- commandArgs(trailingOnly = TRUE)[1]
arguments <- commandArgs(trailingOnly = TRUE)[-1]
for (package in switch(program, lme4 = c("lme4", "cAIC4"), bam = "mgcv", program)) {
  suppressMessages(library(package, character.only = TRUE))
}
if (!grepl("openblas|mkl|accelerate|veclib|blis|atlas", extSoftVersion()[["BLAS"]], ignore.case = TRUE)) {
  cat("R has no optimised BLAS, which would be unfair to it. On Debian, install libopenblas0-pthread.\n", file = stderr())
  quit(status = 1)
}
data <- read.csv(arguments[1], stringsAsFactors = TRUE)
model <- as.formula(arguments[2])

by_glmmtmb <- function() {
  fit <- glmmTMB(model, data, family = arguments[3], sparseX = c(cond = TRUE), se = FALSE,
                 control = glmmTMBControl(profile = TRUE))
  c(-fit$fit$objective, NA)
}

by_unstructured <- function() {  # with its standard errors, but no Satterthwaite's df
  fit <- glmmTMB(update(model, . ~ . + us(0 + visit | subject)), data, dispformula = ~0, REML = TRUE)
  summary(fit)
  c(-fit$fit$objective, NA)
}

by_bam <- function() {  # its basis is another, and so is its likelihood
  bam(update(model, . ~ . + f), data = data, discrete = TRUE)
  c(NA, NA)
}

by_lme4 <- function() {
  fit <- if (arguments[3] == "gaussian") {
    lmer(model, data, REML = FALSE, control = lmerControl(calc.derivs = FALSE))
  } else {
    glmer(model, data, family = poisson, control = glmerControl(calc.derivs = FALSE))
  }
  df <- switch(arguments[4], fit = NA, caic = cAIC(fit)$df,
               bootstrap = cAIC(fit, method = "conditionalBootstrap", B = 500)$df + 1)  # it does not count sigma
  c(as.numeric(logLik(fit)), df)
}

run <- switch(program, lme4 = by_lme4, glmmTMB = by_glmmtmb, bam = by_bam)
if (arguments[4] == "unstructured") run <- by_unstructured
# Load what the first fit would.
invisible(if (program == "lme4") lmer(Reaction ~ Days + (1 | Subject), sleepstudy) else suppressWarnings(run()))
seconds <- c()
while (length(seconds) < 9 && sum(seconds) < 2) {
  seconds <- c(seconds, system.time(answer <- suppressWarnings(run()))[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NA"
peak <- suppressWarnings(as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE)))) / 1024
cat(median(seconds), peak, format(answer, digits = 12), "\n")
