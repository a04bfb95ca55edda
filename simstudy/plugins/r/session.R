# Each call starts from the state that the file left, and with random numbers that are its own.

left <- NULL # the options and the folder, once the file has run
undo <- list() # of the changes since then that only a wrapper can see
forks <- 0

remember_session <- function() left <<- list(options = as.list(.Options), folder = getwd())

restore_session <- function() {
  forks <<- 0
  if (!identical(now <- as.list(.Options), left$options)) {
    options(differences(now, left$options))
    left$options <<- as.list(.Options)
  }
  if (!identical(getwd(), left$folder)) unwatched(setwd(left$folder))
  if (length(undo)) {
    for (step in undo) unwatched(step())
    undo <<- list()
  }
}

# The entries that would turn one named list into another, with NULL for those that must go.
differences <- function(from, to) {
  names <- union(names(from), names(to))
  changed <- Filter(function(name) !identical(from[[name]], to[[name]]), names)
  lapply(`names<-`(changed, changed), function(name) to[[name]])
}

# A package is loaded once, so the options that it sets then must stay.
keeping_options <- function(code) {
  before <- as.list(.Options)
  on.exit(if (!is.null(left)) {
    changed <- differences(before, as.list(.Options))
    for (name in names(changed)) left$options[[name]] <<- changed[[name]]
  })
  code
}

to_undo <- function(step) if (watching && !is.null(left)) undo <<- c(step, undo)

watch_session <- function() {
  watch("loadNamespace", function(package, ...) keeping_options(original(package, ...)))
  watch("attachNamespace", function(ns, ...) keeping_options(original(ns, ...)))
  watch(c("Sys.setenv", "Sys.unsetenv", "readRenviron"), function(...) {
    before <- as.list(Sys.getenv())
    result <- withVisible(original(...))
    old <- differences(as.list(Sys.getenv()), before)
    to_undo(function() {
      Sys.unsetenv(as.character(names(old)))
      if (length(kept <- Filter(Negate(is.null), old))) do.call(Sys.setenv, kept)
    })
    if (result$visible) result$value else invisible(result$value)
  })
  watch("Sys.setlocale", function(category = "LC_ALL", ...) {
    usual <- c("LC_COLLATE", "LC_CTYPE", "LC_MONETARY", "LC_TIME")
    old <- vapply(if (category == "LC_ALL") usual else category, Sys.getlocale, "")
    to_undo(function() Map(Sys.setlocale, names(old), old))
    original(category, ...)
  })
  setHook(packageEvent("parallel", "onLoad"), function(...) seed_forks())
}

# mclapply seeds its children from the clock, unless the generator is L'Ecuyer's.
seed_forks <- function() {
  home <- asNamespace("parallel")
  original <- home$mclapply
  unlockBinding("mclapply", home)
  home$mclapply <- function(X, FUN, ..., mc.set.seed = TRUE) {
    FUN <- match.fun(FUN)
    if (!mc.set.seed || RNGkind()[[1L]] == "L'Ecuyer-CMRG") {
      return(original(X, FUN, ..., mc.set.seed = mc.set.seed))
    }
    if (!is.vector(X) || is.object(X)) X <- as.list(X)
    first <- sum(as.double(globalenv()$.Random.seed[2:4]), forks, na.rm = TRUE)
    forks <<- forks + length(X)
    parent <- Sys.getpid()
    seeded <- function(place, ...) {
      if (Sys.getpid() != parent) set.seed((first + place[[1L]]) %% .Machine$integer.max)
      FUN(X[[place[[1L]]]], ...)
    }
    original(`names<-`(seq_along(X), names(X)), seeded, ...)
  }
  lockBinding("mclapply", home)
}

# The library of the renv project in or above a folder, which its .Rprofile would have named.
renv_library <- function(folder) {
  while (!file.exists(file.path(folder, "renv", "activate.R"))) {
    if (folder == dirname(folder)) return(character())
    folder <- dirname(folder)
  }
  own <- file.path(paste0("R-", getRversion()[, 1:2]), R.version$platform)
  library <- file.path(folder, "renv", "library")
  candidates <- file.path(c(library, list.files(library, full.names = TRUE)), own)
  candidates[dir.exists(candidates)]
}
