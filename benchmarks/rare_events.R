# Usage: Rscript rare_events.R DATA OUT METHOD. Fits each data set, and prints the seconds.
suppressPackageStartupMessages(library(metafor))
given <- commandArgs(trailingOnly = TRUE)
sets <- split(read.csv(given[1]), ~replicate)
conditional <- function(set, model) {
  c(rma.glmm(measure = "OR", ai = events_t, n1i = size_t, ci = events_c, n2i = size_c, data = set, model = model)$beta)
}
fitted <- switch(given[3],
  "binomial-conditional" = function(set) conditional(set, "CM.AL"),
  "hypergeometric" = function(set) conditional(set, "CM.EL"),
  "beta-binomial" = function(set) {
    arms <- with(set, data.frame(y = c(events_t, events_c), n = c(size_t, size_c), treated = rep(1:0, each = nrow(set))))
    glmmTMB::fixef(glmmTMB::glmmTMB(cbind(y, n - y) ~ treated, arms, glmmTMB::betabinomial))$cond[[2]]
  }
)
estimate <- function(set) tryCatch(suppressWarnings(suppressMessages(fitted(set))), error = function(e) NA)
invisible(estimate(sets[[1]])) # R compiles on first use too
seconds <- system.time(value <- sapply(sets, estimate))[["elapsed"]]
write.csv(data.frame(value), given[2], row.names = FALSE)
cat(seconds)
