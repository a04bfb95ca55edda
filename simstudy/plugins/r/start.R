# Rscript start.R REQUESTS REPLIES SOURCE...
local({
  given <- commandArgs(TRUE)
  for (source in given[-(1:2)]) sys.source(source, environment())
  serve(given[[1L]], given[[2L]])
}, new.env(parent = baseenv()))
