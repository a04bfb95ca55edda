# Usage: Rscript publication_bias.R DATA OUT METHOD. Corrects each data set, and prints the seconds.
suppressPackageStartupMessages(library(metafor))
given <- commandArgs(trailingOnly = TRUE)
sets <- split(read.csv(given[1]), ~replicate)
corrected <- switch(given[3],
  "step-selection" = function(set) selmodel(rma(y, v, data = set, method = "ML"), "stepfun", steps = 0.025),
  "trim-fill" = function(set) trimfill(rma(y, v, data = set, method = "DL"))
)
estimate <- function(set) tryCatch(c(corrected(set)$beta), error = function(e) NA)
invisible(estimate(sets[[1]])) # R compiles on first use too
seconds <- system.time(value <- sapply(sets, estimate))[["elapsed"]]
write.csv(data.frame(value), given[2], row.names = FALSE)
cat(seconds)
