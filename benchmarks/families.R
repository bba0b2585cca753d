# Time an R call on a CSV file, which it knows as d. Arguments: the file, the call, and the columns that are factors.
# Prints the median seconds, NA for the memory, and the log-likelihood.
arguments <- commandArgs(trailingOnly = TRUE)
package <- if (startsWith(arguments[2], "clmm")) "ordinal" else "glmmTMB"
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(package, character.only = TRUE))
d <- read.csv(arguments[1])
for (name in arguments[-(1:2)]) d[[name]] <- factor(d[[name]])

run <- function() as.numeric(logLik(eval(parse(text = arguments[2]))))

invisible(run())  # load what the first fit would
seconds <- replicate(9, system.time(answer <<- run())[["elapsed"]])
cat(median(seconds), NA, format(answer, digits = 12), "\n")
