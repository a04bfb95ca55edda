# What a part's numbers depend on: its code, and the variables that this reaches.
#
# Assignments and registrations at the top of a file count only for the parts that reach them. Any
# other statement there, such as library() or options(), counts for all. While a part runs, the
# variables that do not count for it are out of its reach, so that a miss cannot go unnoticed.

# Code that uses one of these may reach any variable.
COMPUTED_NAMES <- c(
  "get", "get0", "mget", "exists", "ls", "eval", "evalq", "eval.parent", "parse", "str2lang",
  "str2expression", "as.name", "as.symbol", "match.fun", "source", "sys.source", "globalenv",
  "as.formula", "reformulate"
)
TAKE_A_NAME <- c("do.call", "call")
EXACTLY <- c("keepNA", "keepInteger", "hexNumeric", "showAttributes", "quoteExpressions")
GROUP_GENERICS <- c("Ops", "Math", "Summary", "Complex")

is_library <- function(env) {
  isNamespace(env) || identical(env, emptyenv()) || identical(env, baseenv()) ||
    identical(env, server) || startsWith(environmentName(env), "package:")
}

# The plugin's own environment in which a name is found from `env`, or NULL.
home_of <- function(name, env) {
  while (!is_library(env)) {
    if (exists(name, env, inherits = FALSE)) return(env)
    if (identical(env, globalenv())) break
    env <- parent.env(env)
  }
  NULL
}

# NULL for an argument that is missing.
value_in <- function(env, name) {
  code <- if (name == "...") as.call(list(list, quote(...))) else as.name(name)
  tryCatch(eval(code, env), error = function(e) NULL)
}

# Settings that an assignment such as `old <- options(...)` may change for every part.
session_state <- function() list(options = options(), variables = as.list(Sys.getenv()))

is_definition <- function(code) {
  head_of(code) %in% setdiff(names(exported), "simstudy_symmetric") ||
    (head_of(code) %in% c("<-", "=") && is.name(code[[2L]]))
}

# S3 and S4 find their methods by names that no code mentions.
is_method <- function(name) {
  if (startsWith(name, ".__")) return(TRUE)
  dots <- setdiff(gregexpr(".", name, fixed = TRUE)[[1L]], c(-1L, 1L))
  generic <- function(prefix) {
    fun <- get0(prefix, globalenv(), mode = "function")
    prefix %in% GROUP_GENERICS || is.primitive(fun) ||
      (!is.null(fun) && any(c("UseMethod", ".Internal") %in% all.names(body(fun))))
  }
  length(dots) && is.function(globalenv()[[name]]) &&
    any(vapply(substring(name, 1L, dots - 1L), generic, NA))
}

# Walks from some values to all that they use. Gives plain data to hash, and what it came across.
walk_from <- function(values, statements, folder) {
  material <- list()
  globals <- character()
  visited <- list()
  computed <- FALSE
  write <- function(...) material[[length(material) + 1L]] <<- list(...)

  first_visit <- function(env, name) {
    if (identical(env, globalenv())) {
      if (name %in% globals) return(FALSE)
      globals <<- c(globals, name)
      return(TRUE)
    }
    place <- Position(function(one) identical(one, list(env, name)), visited)
    if (is.na(place)) visited[[length(visited) + 1L]] <<- list(env, name) else write(place)
    is.na(place)
  }

  variable <- function(name, env) {
    if (!first_visit(env, name)) return()
    write(name)
    value(value_in(env, name))
  }

  mention <- function(name, env) {
    if (is.na(name) || !nzchar(name) || nchar(name, "bytes") > 256L) return()
    if (grepl("^\\.\\.[0-9]+$", name, useBytes = TRUE)) name <- "..."
    while (!is.null(home <- home_of(name, env))) { # a call passes over what is no function
      variable(name, home)
      if (identical(home, globalenv())) break
      env <- parent.env(home)
    }
  }

  mentions <- function(code, env, bound) {
    if (is.name(code) || (is.character(code) && length(code) == 1L)) {
      if (!as.character(code) %in% bound) mention(as.character(code), env)
      if (identical(code, quote(.GlobalEnv))) computed <<- TRUE
    } else if (is.call(code) || is.pairlist(code)) {
      head <- head_of(code)
      first <- if (length(code) > 1L && !identical(code[[2L]], quote(expr = ))) code[[2L]]
      if (head %in% COMPUTED_NAMES) computed <<- TRUE
      if (head %in% TAKE_A_NAME && !is.character(first)) {
        computed <<- computed || !is.name(first) || !is.function(get0(as.character(first), env))
      }
      if (nzchar(head)) mention(head, env)
      if (head %in% c("::", ":::")) return()
      entries <- as.list(switch(head, "$" = , "@" = code[1:2], "function" = code[2:3], code))
      for (i in seq_along(entries)) {
        if (!identical(entries[[i]], quote(expr = ))) mentions(entries[[i]], env, bound)
      }
    } else if (!is.atomic(code)) {
      value(code) # put there by bquote() or the like
    }
  }

  value <- function(x) {
    if (is.primitive(x) || identical(x, quote(expr = ))) return(write(deparse(x)))
    if (is.function(x)) {
      write(deparse(call("function", formals(x), body(x)), control = EXACTLY))
      if (isNamespace(top <- topenv(environment(x)))) write(environmentName(top))
      for (code in list(formals(x), body(x))) mentions(code, environment(x), names(formals(x)))
    } else if (is.environment(x)) {
      if (is_library(x) || identical(x, globalenv())) return(write(environmentName(x)))
      if (!first_visit(x, "")) return()
      for (name in sort(names(x), method = "radix")) variable(name, x)
    } else if (is.language(x)) {
      write(deparse(`attributes<-`(x, NULL), control = EXACTLY))
      env <- if (is.environment(environment(x))) environment(x) else globalenv() # of a formula
      for (code in as.expression(x)) mentions(code, env, NULL)
    } else if (is.list(x)) {
      write(length(unclass(x)))
      lapply(unclass(x), value)
    } else if (is.character(x)) {
      write(gsub(folder, ".", as.vector(unclass(x)), fixed = TRUE, useBytes = TRUE))
      for (name in intersect(x, names(globalenv()))) variable(name, globalenv())
    } else {
      write(if (is.atomic(x)) `attributes<-`(x, NULL) else typeof(x))
    }
    extras <- attributes(x)
    extras <- extras[setdiff(names(extras), c("srcref", "srcfile", "wholeSrcref"))]
    write(names(extras))
    lapply(extras, value)
  }

  for (statement in statements) value(statement)
  computed <- FALSE # what those statements did is done
  for (x in values) value(x)
  everything <- setdiff(sort(names(globalenv()), method = "radix"), ".Random.seed")
  for (name in Filter(is_method, everything)) variable(name, globalenv())
  if (computed) for (name in everything) variable(name, globalenv())
  bytes <- serialize(material, NULL, version = 2L)[-(1:14)] # the header has R's version
  list(identity = bytes, hidden = setdiff(everything, globals))
}

identify_parts <- function(code, before, folder) {
  scripts <- lapply(grep("[.][Rr]$", files_read, value = TRUE), function(file) {
    tryCatch(as.list(parse(file, keep.source = FALSE)), condition = function(e) NULL)
  })
  statements <- Filter(Negate(is_definition), c(as.list(code), unlist(scripts, FALSE)))
  changes <- function(now, old) now[!mapply(identical, now, old[names(now)])]
  changed <- Map(changes, session_state(), before)
  attached <- lapply(setdiff(search()[-1L], c("simstudy", "Autoloads")), function(name) {
    if (startsWith(name, "package:")) name else as.environment(name)
  })
  for (i in seq_along(parts)) {
    found <- walk_from(list(parts[[i]]$fun, changed, attached), statements, folder)
    parts[[i]][names(found)] <<- found
  }
}

hidden <- list()
trespass <- NULL

hide <- function(names) {
  rm(list = intersect(names(hidden), names(globalenv())), envir = globalenv())
  list2env(hidden, globalenv())
  hidden <<- mget(intersect(names, names(globalenv())), globalenv())
  rm(list = as.character(names(hidden)), envir = globalenv())
  lapply(names(hidden), function(name) {
    makeActiveBinding(name, function(...) refuse_trespass(name), globalenv())
  })
}

# It is remembered, for the plugin may catch the error.
refuse_trespass <- function(name) {
  trespass <<- name
  breach(
    "uses `", name, "` without naming it, so that an edit to it would go unnoticed. Write `",
    name, "` on a line of its own at the top of the function."
  )
}
