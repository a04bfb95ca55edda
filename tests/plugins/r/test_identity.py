"""Which edits of an R plugin outdate its work, and which do not."""

import pytest
from r_support import needs_r, r_catalogue, r_outcome
from support import batch

from simstudy.core.errors import ContractError
from simstudy.plugins.identity.fingerprint import identify

pytestmark = needs_r

# Each method returns the number after its own name, in another of the ways that R offers.
WAYS = """
simstudy_heterogeneity("body", function(data) {body})
CONSTANT <- {constant}
simstudy_heterogeneity("constant", function(data) CONSTANT)
deep = function() {helper}
shallow <- function(f = deep) f()
simstudy_heterogeneity("helper", function(data) shallow())
make <- function(x, ...) function(data) x * sum(...)
simstudy_heterogeneity("closure", make(1, {closure}))
settings <- list(inner = new.env())
settings <- local({{ settings$inner$value <- {environment}; settings }})
simstudy_heterogeneity("environment", function(data) settings$inner$value)
by_name <- function() {string}
simstudy_heterogeneity("string", function(data) do.call("by_name", list()))
SHIFT <- {formula}
shape <- y ~ offset(0 * y + SHIFT) - 1
simstudy_heterogeneity("formula", function(data) fitted(lm(shape, data["y"]))[1])
tagged <- structure(0, weight = {attribute})
simstudy_heterogeneity("attribute", function(data) attr(tagged, "weight"))
simstudy_heterogeneity("default", function(data, size = {default} + 0 * data$k) size)
quick <- Vectorize(function(x) {vectorised})
simstudy_heterogeneity("vectorised", function(data) quick(1))
"""
# These count for every method of their file.
SHARED = {
    "an S3 method": "median.odd <- function(x, ...) {}\n"
    "f <- function(d) median(structure(1, class = 'odd'))",
    "an S4 method": "g <- setGeneric('h', function(x) standardGeneric('h'))\n"
    "m <- setMethod('h', 'numeric', function(x) {})\nf <- function(d) h(1)",
    "an option": "old <- options(mine = {})\nf <- function(d) getOption('mine')",
    "a variable of the environment": "ok <- Sys.setenv(MINE = {})\n"
    "f <- function(d) as.numeric(Sys.getenv('MINE'))",
    "an attached list": "e <- attach(list(MINE = {}), name = 'e')\nf <- function(d) MINE",
    "a computed name": "t2 <- {}\nf <- function(d) get(paste0('t', d$k))",
}  # fmt: skip
NAMES = ["body", "constant", "helper", "closure", "environment", "string", "formula"]
NAMES += ["attribute", "default", "vectorised"]
DATA = batch([0.1, 0.3], 0.1)


def loaded(folder, source):
    """Each method's digest, and what it returns."""
    catalogue = r_catalogue(folder, source)
    return {
        part.name: (
            identify(part).code,
            r_outcome(catalogue, part.name, DATA).estimates["tau2"].value[0],
        )
        for part in catalogue.parts
        if not part.builtin
    }


def test_an_edit_outdates_the_methods_that_it_reaches_and_no_other(tmp_path):
    before = loaded(tmp_path, WAYS.format(**dict.fromkeys(NAMES, 0.25)))
    for edited in (NAMES[::2], NAMES[1::2]):
        numbers = {name: 0.25 + 2**-50 * (name in edited) for name in NAMES}
        source = "# Moved, with a comment.\n\n" + WAYS.format(**numbers).replace(", ", " ,  ")
        after = loaded(tmp_path / "moved", source)
        assert {name for name in NAMES if after[name][0] != before[name][0]} == set(edited)
        assert [after[name][1] for name in NAMES] == pytest.approx([0.25] * len(NAMES))


@pytest.mark.parametrize("way", SHARED)
def test_an_edit_that_acts_from_afar_is_noticed(tmp_path, way):
    source = SHARED[way] + "\nsimstudy_heterogeneity('probe', f)"
    old, new = (loaded(tmp_path, source.format(number))["probe"] for number in (0.25, 0.75))
    assert (old[1], new[1]) == (0.25, 0.75) and old[0] != new[0]


def test_a_variable_that_does_not_count_cannot_be_used(tmp_path):
    source = """
    rule2 <- function(x) 0.25
    simstudy_heterogeneity("hidden", function(data) {
      tryCatch(sapply(1, paste0("rule", data$k)), error = function(e) 0)
    })
    simstudy_heterogeneity("named", function(data) { rule2; sapply(1, paste0("rule", data$k)) })
    """
    catalogue = r_catalogue(tmp_path, source)
    issue = r_outcome(catalogue, "hidden", DATA).errors[0]
    assert isinstance(issue.exception, ContractError) and "uses `rule2` without" in issue.message
    assert r_outcome(catalogue, "named", DATA).estimates["tau2"].value == 0.25
