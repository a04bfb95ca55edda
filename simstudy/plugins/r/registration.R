# What a plugin file can call, and the running of that file.

parts <- list()

registrar <- function(kind) {
  force(kind)
  function(name, fun, needs = character(), version = 1, depends_on = NULL, null = NULL,
           slow = FALSE, bayesian = FALSE, equivariant = FALSE, grouped = FALSE) {
    keywords <- list(
      needs = as.list(needs), null = if (length(null)) as.list(null),
      slow = slow, bayesian = bayesian, equivariant = equivariant, grouped = grouped
    )
    register(kind, name, fun, keywords, version, depends_on)
  }
}

exported <- list(
  simstudy_heterogeneity = function(name, fun, needs = character(), version = 1, depends_on = NULL,
                                    slow = FALSE, bayesian = FALSE, equivariant = FALSE,
                                    grouped = FALSE) {
    keywords <- list(
      needs = as.list(needs), slow = slow, bayesian = bayesian, equivariant = equivariant,
      grouped = grouped
    )
    register("heterogeneity", name, fun, keywords, version, depends_on)
  },
  simstudy_interval = registrar("interval"),
  simstudy_method = registrar("method"),
  simstudy_model = function(name, fun, parameters = list(), version = 1, depends_on = NULL,
                            independent = FALSE, random_effects = FALSE, rows = NULL) {
    keywords <- list(
      parameters = parameters, independent = independent, random_effects = random_effects,
      rows = rows
    )
    register("model", name, fun, keywords, version, depends_on)
  },
  simstudy_symmetric = function(value, se, levels, df = Inf) {
    if (length(value) != 1L || length(se) != 1L || length(df) != 1L) {
      breach(
        "simstudy_symmetric takes one value, one se and one df, but their lengths are ",
        length(value), ", ", length(se), " and ", length(df), ". Call it for each coefficient."
      )
    }
    value <- value[[1L]]
    half <- se[[1L]] * stats::qt((1 + levels) / 2, df[[1L]])
    list(value = value, se = se[[1L]], lower = value - half, upper = value + half, df = df[[1L]])
  }
)

register <- function(kind, name, fun, keywords, version, depends_on) {
  if (!is.character(name) || length(name) != 1L || missing(fun) || !is.function(fun)) {
    breach("give a name and then a function, as in simstudy_", kind, '("mine", function(...) ...)')
  }
  home <- new.env(parent = globalenv())
  home[[paste(kind, name)]] <- fun # what the stack calls it
  parts[[length(parts) + 1L]] <<- list(
    kind = kind, name = name, fun = fun, place = innermost_place(),
    keywords = c(keywords, list(version = version, depends_on = depends_on)),
    home = home, seen = free_values(fun)
  )
  invisible(fun)
}

# The values of the plain variables that a function takes from outside itself.
free_values <- function(fun) {
  if (is.primitive(fun)) return(list())
  names <- setdiff(all.names(body(fun)), names(formals(fun)))
  found <- lapply(`names<-`(names, names), function(name) {
    if (!is.null(home <- home_of(name, environment(fun)))) value_in(home, name)
  })
  Filter(function(value) is.atomic(value) && length(value), found)
}

# Functions made in a loop share its variable, and would all compute what the last one does.
refuse_shared_loop_variable <- function() {
  for (i in seq_along(parts)[-1L]) {
    one <- parts[[i - 1L]]
    other <- parts[[i]]
    if (identical(one$fun, other$fun) && !identical(one$seen, other$seen)) {
      differs <- function(name) !identical(one$seen[[name]], other$seen[[name]])
      name <- Find(differs, names(other$seen))
      breach(
        '"', one$name, '" and "', other$name, '" would both use the last value of `', name,
        "`. Register them with lapply(), so that each keeps its own."
      )
    }
  }
}

ARITHMETIC <- c("c", "(", "+", "-", "*", "/", "^", ":")

# For each argument: no value if it is required, its default if that is a constant, and else NULL.
describe_arguments <- function(fun) {
  arguments <- as.list(formals(args(fun)))
  arguments <- arguments[names(arguments) != "..."]
  lapply(arguments, function(default) {
    if (identical(default, quote(expr = ))) return(list())
    variables <- all.vars(default)
    constant <- all(all.names(default) %in% c(ARITHMETIC, variables)) &&
      !any(variables %in% names(arguments))
    value <- if (constant) tryCatch(eval(default, environment(fun)), error = function(e) NULL)
    list(if (is.atomic(value)) value)
  })
}

# Runs the file as source() would, in its own folder, and describes what it registers.
load_plugin <- function(request) {
  text <- request[[2L]]
  file <- request[[3L]]
  folder <- request[[4L]]
  setwd(folder)
  attach(exported, name = "simstudy", warn.conflicts = FALSE)
  set.seed(1L) # what the file draws as it loads must be the same on every worker
  lines <- strsplit(text, "\n", fixed = TRUE)[[1L]]
  code <- parse(text = lines, srcfile = srcfilecopy(file, lines), encoding = "UTF-8")
  before <- session_state()
  if (length(library <- renv_library(folder))) {
    .libPaths(c(library, .libPaths()))
    options(simstudy.renv = TRUE) # which counts for every part's identity
  }
  suppressPackageStartupMessages(enter_plugin(code, globalenv()))
  refuse_shared_loop_variable()
  identify_parts(code, before, folder)
  remember_session()
  lapply(parts, function(part) {
    c(
      part[c("kind", "name", "place", "keywords", "identity")],
      list(arguments = describe_arguments(part$fun))
    )
  })
}
