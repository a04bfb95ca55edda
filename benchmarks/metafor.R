# Usage: Rscript metafor.R DATA OUT. Fits each data set with six estimators, and prints the seconds.
suppressPackageStartupMessages(library(metafor))
files <- commandArgs(trailingOnly = TRUE)
sets <- split(read.csv(files[1]), ~replicate)
fit_all <- function(set) {
  sapply(c("HE", "DL", "SJ", "PM", "ML", "REML"), function(method) {
    tryCatch(rma(y, v, mods = ~x, data = set, method = method)$tau2, error = function(e) NA)
  })
}
invisible(fit_all(sets[[1]])) # R compiles on first use too
seconds <- system.time(tau2 <- t(suppressWarnings(sapply(sets, fit_all))))[["elapsed"]]
write.csv(tau2, files[2], row.names = FALSE)
cat(seconds)
