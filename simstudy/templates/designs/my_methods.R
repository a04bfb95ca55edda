# Your own methods in R. Try them with: simstudy check designs/my_methods.R
# Run them with:                        simstudy run example --plugin designs/my_methods.R

#' The squared median absolute deviation of the estimates, less the median of their variances.
simstudy_heterogeneity("my-mad", function(data) { # brings my-mad+wald, my-mad+kh, ... with it
  max(0, mad(data$y)^2 - median(data$v))
})

#' Weighted least squares, with the variance scaled by the residuals.
simstudy_method("my-weighted-lm", function(data, levels) {
  table <- coef(summary(lm(data$y ~ 1, weights = 1 / data$v)))
  list(beta0 = simstudy_symmetric(table[1, 1], table[1, 2], levels, df = data$k - 1))
}, needs = "intercept-only")
