"""The names of the performance measures, and what each means."""

POINT_MEASURES = {
    "bias": "mean of the estimate minus the truth",
    "relative_bias": "bias as a fraction of the truth",
    "mse": "mean squared error",
    "rmse": "root mean squared error",
    "emp_se": "standard deviation of the estimate's error",
    "model_se": "root mean square of the reported standard error",
    "se_error": "model_se / emp_se - 1",
    "zero": "share of estimates that are exactly zero",
    "mean": "mean of an estimate that has no true value",
}
LEVEL_MEASURES = {
    "coverage": "share of intervals that contain the truth",
    "miss_low": "share of intervals wholly below the truth",
    "miss_high": "share of intervals wholly above the truth",
    "width": "mean width of the interval, or volume of the region",
    "empty": "share of confidence sets that are empty",
    "rejection": "share of tests that reject at significance 1 - level",
}
MEASURES = POINT_MEASURES | LEVEL_MEASURES
SHARES = ("zero", "coverage", "coverage_unbiased", "miss_low", "miss_high", "empty", "rejection")
