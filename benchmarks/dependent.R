# Usage: Rscript dependent.R DATA OUT. Fits each data set as che does, and prints the seconds.
suppressPackageStartupMessages({
  library(metafor)
  library(clubSandwich)
})
files <- commandArgs(trailingOnly = TRUE)
sets <- split(read.csv(files[1]), ~replicate)
che <- function(set) {
  V <- impute_covariance_matrix(set$v, set$group, r = 0.6)
  fit <- rma.mv(y, V, random = ~ 1 | group / row, data = set)
  conf_int(fit, "CR2")$CI_L
}
invisible(che(sets[[1]])) # R compiles on first use too
seconds <- system.time(lower <- sapply(sets, che))[["elapsed"]]
write.csv(data.frame(lower), files[2], row.names = FALSE)
cat(seconds)
