# Notes the files, packages and programs that a plugin uses, for the next reply.

news <- list()
told <- new.env()
sourced <- character()
watching <- TRUE

# R opens files through these. Packages that read in C first ask one of the others about the path.
OPENERS <- c("file", "gzfile", "bzfile", "xzfile", "unz")
ENQUIRIES <- c("file.exists", "file.info", "normalizePath", "dyn.load")

tell <- function(kind, what) {
  if (is.null(told[[key <- paste(kind, what)]])) {
    told[[key]] <- TRUE
    news[[length(news) + 1L]] <<- list(kind, what)
  }
}

forget_news <- function() told <<- new.env()

unwatched <- function(code) {
  before <- watching
  on.exit(watching <<- before)
  watching <<- FALSE
  code
}

# The absolute forms of the paths that are not R's own, a package's or temporary.
users_paths <- function(paths) {
  if (!watching || !is.character(paths)) return(character())
  paths <- path.expand(paths[!is.na(paths) & nzchar(paths) & nchar(paths, "bytes") < 4096L])
  paths <- paths[!grepl("\n|^[a-z]+://|^stdin$", paths, useBytes = TRUE)]
  paths <- ifelse(startsWith(paths, "/"), paths, file.path(getwd(), paths))
  homes <- c(R.home(), R.home("share"), R.home("etc"), .libPaths(), .Internal(tempdir(FALSE)), "/dev")
  Filter(function(path) !any(startsWith(paste0(path, "/"), paste0(homes, "/"))), paths)
}

watch <- function(name, wrapper) {
  environment(wrapper) <- list2env(list(original = baseenv()[[name]]), parent = environment(wrapper))
  replace_in_base(name, wrapper)
}

watch_files <- function() {
  for (name in OPENERS) {
    watch(name, function(description = "", open = "", ...) {
      for (path in users_paths(description)) tell(if (grepl("^[wa]", open)) "written" else "file", path)
      original(description, ..., open = open)
    })
  }
  for (name in ENQUIRIES) {
    watch(name, function(...) {
      if (...length()) for (path in users_paths(..1)) tell("file", path)
      original(...)
    })
  }
  for (name in c("list.files", "dir")) {
    watch(name, function(path = ".", ...) {
      for (folder in users_paths(path)) tell("folder", folder)
      original(path, ...)
    })
  }
  for (name in c("system", "system2", "pipe")) {
    watch(name, function(...) {
      tell("program", as.character(..1)[[1L]])
      original(...)
    })
  }
}

# The versions of some packages and of all that they need, without loading any. "" if missing.
versions_of <- function(packages) {
  versions <- list()
  while (length(packages <- setdiff(packages, c(names(versions), "R", "", NA)))) {
    file <- unwatched(system.file("DESCRIPTION", package = packages[[1L]]))
    fields <- c("Version", "Depends", "Imports")
    found <- if (nzchar(file)) unwatched(read.dcf(file, fields))[1L, ] else ""
    versions[[packages[[1L]]]] <- found[[1L]]
    packages <- c(packages, trimws(sub("\\(.*", "", unlist(strsplit(found[-1L], ",")))))
  }
  versions
}
