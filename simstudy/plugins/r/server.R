# The process that runs one plugin file. It answers one request after another, until its input ends.
# All of this lives in an environment of its own, which nothing that a plugin defines can mask.

server <- environment()

# Replaces a function of base R, for packages too.
replace_in_base <- function(name, replacement) {
  unlockBinding(name, baseenv())
  assign(name, replacement, baseenv())
  lockBinding(name, baseenv())
}

breach <- function(...) {
  stop(structure(list(message = paste0(...)), class = c("simstudy_breach", "error", "condition")))
}

# A value without classes, and without attributes but for a list's names and a matrix's dimensions.
plain <- function(x) {
  if (is.list(x)) {
    bare <- !is.pairlist(x) && length(attributes(x)) == !is.null(names(x))
    if (!bare || is.object(x)) x <- lapply(unclass(x), identity)
    for (i in seq_along(x)) {
      if (!is.double(x[[i]]) || !is.null(attributes(x[[i]]))) x[i] <- list(plain(x[[i]]))
    }
    x
  } else if (is.numeric(x) || is.logical(x) || is.raw(x)) {
    attributes(x) <- if (is.matrix(x)) list(dim = dim(x))
    x
  } else if (is.character(x)) {
    enc2utf8(as.vector(unclass(x)))
  } else if (!is.null(x)) {
    paste0("<", class(x)[[1L]], ">")
  }
}

on_windows <- .Platform$OS.type == "windows"

is_absolute <- function(paths) {
  grepl(if (on_windows) "^([A-Za-z]:)?[/\\\\]" else "^/", paths, useBytes = TRUE)
}

# Where a call was written, as "file:line", or "" inside a package.
place_of <- function(call) {
  reference <- attr(call, "srcref")
  file <- attr(reference, "srcfile")
  if (is.null(file) || !nzchar(file$filename) || startsWith(file$filename, "<")) return("")
  folder <- if (is_absolute(file$filename)) "" else paste0(file$wd, "/")
  paste0(folder, file$filename, ":", reference[[1L]])
}

# Everything below this function on the stack is the plugin's.
enter_plugin <- function(code, env) .Internal(eval(code, env, baseenv()))

# The plugin's calls that are under way, outermost first.
plugin_calls <- function() {
  calls <- as.list(sys.calls())
  calls[-seq_len(match("enter_plugin", vapply(calls, head_of, ""), length(calls)) + 1L)]
}

head_of <- function(code) if (is.call(code) && is.name(code[[1L]])) as.character(code[[1L]]) else ""

innermost_place <- function(calls = plugin_calls()) {
  for (call in rev(calls)) if (nzchar(place <- place_of(call))) return(place)
  ""
}

describe_failure <- function(condition, calls) {
  place <- innermost_place(calls)
  handler <- function(call) is.function(call[[1L]]) || head_of(call) == ".handleSimpleError"
  calls <- calls[seq_len(Position(handler, calls, right = TRUE, nomatch = length(calls) + 1L) - 1L)]
  if (length(calls) > 60L) calls <- calls[c(1:30, length(calls) - 29:0)]
  list(
    message = paste(conditionMessage(condition), collapse = " "),
    breach = inherits(condition, "simstudy_breach"),
    interrupted = inherits(condition, "interrupt"),
    place = place,
    calls = lapply(calls, function(call) deparse(call, 100L, nlines = 1L)),
    places = lapply(calls, place_of)
  )
}

warned <- list()
failure <- NULL

note_warning <- function(condition) {
  level <- getOption("warn")
  if (level >= 2L) return() # R turns it into an error
  if (level >= 0L && length(warned) < 50L) {
    text <- paste(conditionMessage(condition), collapse = " ")
    warned[[length(warned) + 1L]] <<- list(text, innermost_place())
  }
  if (!is.null(restart <- findRestart("muffleWarning"))) invokeRestart(restart)
}

note_failure <- function(condition) {
  calls <- plugin_calls()
  failure <<- describe_failure(condition, calls)
}

failed <- function(condition) {
  if (is.null(failure)) failure <<- describe_failure(condition, list()) # the stack had overflowed
  TRUE
}

running <- 0
given <- NULL
current_call <- NULL

call_part <- function(request) {
  part <- parts[[request[[2L]]]]
  arguments <- request[[3L]]
  if (request[[2L]] != running || !identical(names(arguments), given)) suspendInterrupts({
    # An interrupt that came while R was idle must not leave this half done.
    running <<- request[[2L]]
    hide(part$hidden)
    told <<- new.env() # so that each part is known by what it uses
    given <<- names(arguments)
    symbols <- lapply(given, as.name)
    names(symbols) <- given
    current_call <<- as.call(c(as.name(names(part$home)), symbols))
  })
  trespass <<- NULL
  restore_session()
  .GlobalEnv$.Random.seed <- request[[4L]]
  value <- enter_plugin(current_call, list2env(arguments, NULL, part$home, FALSE, 0L))
  if (!is.null(trespass)) refuse_trespass(trespass)
  if (is.list(value) && part$kind != "model") {
    for (i in seq_along(value <- unclass(value))) {
      if (is.list(value[[i]]) && is.function(contains <- value[[i]][["contains"]])) {
        value[[i]][["contains"]] <- serialize(contains, NULL) # it comes back, to `ask_region`
      }
    }
  }
  value
}

ask_region <- function(request) {
  frame <- list(contains = unserialize(request[[2L]]), truth = request[[3L]])
  enter_plugin(quote(contains(truth)), frame)
}

prepare_session <- function() {
  # Neither text nor the order of sorted names may depend on the machine's locale.
  for (name in c("C.UTF-8", "en_US.UTF-8")) {
    if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", name))
  }
  Sys.setlocale("LC_COLLATE", "C")
  options(keep.source = TRUE)
  for (name in c("q", "quit")) replace_in_base(name, function(...) stop("quit() was called"))
  connections <- getAllConnections
  replace_in_base("getAllConnections", function() setdiff(connections(), c(input, output)))
}

input <- output <- NULL

send <- function(message) {
  bytes <- serialize(message, NULL, FALSE, FALSE, 2L)
  writeBin(c(writeBin(length(bytes), raw()), bytes), output) # a socket sends one piece at once
  flush(output)
}

# A reply holds the value, and NULL or what else there is to say.
reply <- function(value) {
  remarks <- NULL
  if (!is.null(failure) || length(warned)) {
    remarks <- plain(list(failure = failure, warnings = warned))
    failure <<- NULL
    warned <<- list()
  }
  send(list(value, remarks))
}

answer_requests <- function() {
  while (length(size <- readBin(input, "integer"))) {
    request <- unserialize(readBin(input, "raw", size))
    value <- allowInterrupts(plain(server[[request[[1L]]]](request)))
    reply(value)
  }
  FALSE
}

serve <- function(requests, replies) {
  if (requests == "port") {
    input <<- output <<- socketConnection(
      "127.0.0.1", as.integer(replies), blocking = TRUE, open = "r+b", timeout = 2e6
    )
    writeBin(charToRaw(Sys.getenv("SIMSTUDY_R_SECRET")), output)
    Sys.unsetenv("SIMSTUDY_R_SECRET")
  } else {
    input <<- file(requests, "rb", raw = TRUE)
    output <<- file(replies, "wb", raw = TRUE)
  }
  prepare_session()
  watch_base()
  watch_session()
  # Setting up the handlers costs more than a quick plugin does, so they last until a call fails.
  suspendInterrupts(while (tryCatch(
    withCallingHandlers(
      answer_requests(),
      warning = note_warning, error = note_failure, interrupt = note_failure
    ),
    error = failed, interrupt = failed
  )) reply(NULL))
}
