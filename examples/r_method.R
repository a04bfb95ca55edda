# Reads a row for each replicate: k estimates, then k variances. Writes its estimate and SE.
rows <- as.matrix(read.table(file("stdin")))
k <- ncol(rows) / 2
for (i in seq_len(nrow(rows))) {
  y <- rows[i, 1:k]
  fit <- lm(y ~ 1, weights = 1 / rows[i, k + 1:k])
  cat(sprintf("%.17g", coef(summary(fit))[1, 1:2]), fill = TRUE)
}
