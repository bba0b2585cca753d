# Time glmmTMB's zero-inflated Poisson fit. Arguments: a CSV file and a formula.
# Prints the median seconds, the peak megabytes and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
if (!requireNamespace("glmmTMB", quietly = TRUE)) quit(status = 3)
suppressMessages(library(glmmTMB))
data <- read.csv(arguments[1])
model <- as.formula(arguments[2])

run <- function() as.numeric(logLik(glmmTMB(model, data, family = poisson, ziformula = ~1)))

invisible(run())  # load what the first fit would
seconds <- c()
while (length(seconds) < 9 && sum(seconds) < 2) {
  seconds <- c(seconds, system.time(answer <- run())[["elapsed"]])
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NA"
peak <- suppressWarnings(as.numeric(gsub("[^0-9]", "", grep("VmHWM", status, value = TRUE)))) / 1024
cat(median(seconds), peak, format(answer, digits = 12), "\n")
