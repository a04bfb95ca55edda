# Tells Python of each file, package and program before the plugin uses it. So it counts for the
# plugin's identity, and a worker that shares no disk has time to fetch the file.

# R opens files through these.
OPENERS <- c("file", "gzfile", "bzfile", "xzfile", "unz")
# Packages that read in C, such as data.table and readxl, first ask one of these about the path.
ENQUIRIES <- c(
  "file.exists", "dir.exists", "file.info", "normalizePath", "setwd", "dyn.load", "file.copy",
  "readRenviron"
)

usual_libraries <- .libPaths()
own_pid <- Sys.getpid()
told <- new.env()
files_read <- character()
watching <- TRUE

libraries <- function(request) as.list(usual_libraries)

tell <- function(kind, names) {
  for (name in names) {
    if (!is.null(told[[key <- paste(kind, name)]])) next
    told[[key]] <- TRUE
    if (kind == "read") files_read <<- c(files_read, name)
    waits <- Sys.getpid() == own_pid # forked copies would take each other's answers
    suspendInterrupts({
      send(list(kind, enc2utf8(name), waits))
      if (waits) readBin(input, "integer")
    })
  }
}

unwatched <- function(code) {
  before <- watching
  on.exit(watching <<- before)
  watching <<- FALSE
  code
}

# The absolute forms of the paths that are not R's own, a package's or temporary.
users_paths <- function(paths) {
  if (!watching || !is.character(paths)) return(character())
  paths <- paths[!is.na(paths) & nzchar(paths) & nchar(paths, "bytes") < 1024L]
  paths <- path.expand(paths[!grepl("\n|^[a-z]+://|^stdin$", paths, useBytes = TRUE)])
  paths[relative] <- file.path(getwd(), paths[relative <- !is_absolute(paths)])
  homes <- c(R.home(), R.home("share"), R.home("etc"), .libPaths(), .Internal(tempdir(FALSE)))
  spelt <- function(x) paste0(if (on_windows) tolower(chartr("\\", "/", x)) else x, "/")
  Filter(function(path) !any(startsWith(spelt(path), spelt(homes))), paths)
}

watch <- function(names, wrapper) {
  for (name in names) {
    environment(wrapper) <- list2env(list(original = baseenv()[[name]]), parent = server)
    replace_in_base(name, wrapper)
  }
}

watch_base <- function() {
  watch(OPENERS, function(description = "", ...) {
    has_mode <- function(pattern) any(grepl(pattern, Filter(is.character, list(...))))
    kind <- if (has_mode("^(w[bt+]*|a[bt]?)$")) "written" else if (has_mode("^a[bt+]*$")) "updated"
    tell(if (is.null(kind)) "read" else kind, users_paths(description))
    original(description, ...)
  })
  watch(ENQUIRIES, function(...) {
    if (...length()) tell("sought", users_paths(..1))
    original(...)
  })
  watch(c("list.files", "dir"), function(path = ".", pattern = NULL, all.files = FALSE,
                                         full.names = FALSE, recursive = FALSE, ...) {
    tell(if (recursive) "walked" else "listed", users_paths(path))
    original(path, pattern, all.files, full.names, recursive, ...)
  })
  watch("list.dirs", function(path = ".", full.names = TRUE, recursive = TRUE) {
    tell(if (recursive) "walked" else "listed", users_paths(path))
    original(path, full.names, recursive)
  })
  watch("Sys.glob", function(paths, ...) {
    tell("matched", users_paths(paths))
    original(paths, ...)
  })
  watch(c("system", "system2", "pipe"), function(...) {
    if (watching) tell("started", "a process")
    original(...)
  })
  watch("loadNamespace", function(package, ...) unwatched(original(package, ...)))
  watch("find.package", function(package = NULL, lib.loc = NULL, ...) {
    named <- unwatched(normalizePath(as.character(lib.loc), mustWork = FALSE))
    tell("package", package)
    for (library in setdiff(c(named, .libPaths()), usual_libraries)) {
      tell("own package", file.path(library, package))
    }
    unwatched(original(package, lib.loc, ...))
  })
}
