# A method that sometimes fails. Where metafor raises an error, that replicate alone is lost.
# Its standard error needs the package numDeriv.

#' Maximum likelihood, where trials whose one-sided p-value is above `cut` are seen with an unknown
#' chance (Vevea and Hedges 1995).
simstudy_method("metafor-selection", function(data, levels, cut = 0.025) {
  fit <- metafor::rma(data$y, data$v, method = "ML")
  adjusted <- metafor::selmodel(fit, type = "stepfun", steps = cut)
  list(
    beta0 = simstudy_symmetric(adjusted$beta, adjusted$se, levels),
    tau2 = list(value = adjusted$tau2)
  )
}, needs = c("intercept-only", "k>=5"))
