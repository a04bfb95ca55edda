# A whole method through metafor. Try it with: simstudy check examples/trim_fill.R

#' The random-effects mean after filling in the trials that the funnel plot lacks
#' (Duval and Tweedie 2000).
simstudy_method("metafor-trim-fill", function(data, levels, estimator = "L0") {
  fit <- metafor::rma(data$y, data$v, method = "DL")
  filled <- metafor::trimfill(fit, side = "left", estimator = estimator)
  list(beta0 = simstudy_symmetric(coef(filled), filled$se, levels))
}, needs = c("intercept-only", "k>=3"))
