# Rscript start.R REQUESTS REPLIES SOURCE...
local({
  arguments <- commandArgs(TRUE)
  server <- new.env(parent = baseenv())
  for (file in arguments[-(1:2)]) sys.source(file, server)
  server$serve(arguments[[1L]], arguments[[2L]])
})
