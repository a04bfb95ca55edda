"""A built-in's stored work is known by its name, its revision and its options."""

from dataclasses import replace

from simstudy.plugins.identity.fingerprint import fingerprint
from simstudy.plugins.loading import load_catalogue


def test_a_built_in_counts_by_its_revision_and_options_but_not_by_its_code():
    (part,) = load_catalogue()[0].methods()["gmm"].parts

    def rewritten(data, weights=part.options["weights"], added=0.0): ...

    rewritten.__module__ = part.module
    options = {**part.options, "added": 0.0}
    later = replace(part, function=rewritten, options=options, defaults=options)
    assert fingerprint(later) == fingerprint(part)
    assert fingerprint(replace(part, version=f"{part.version}+1")) != fingerprint(part)
    assert fingerprint(replace(part, options={"weights": "equal"})) != fingerprint(part)


def test_no_two_built_ins_share_an_identity():
    parts = load_catalogue()[0].parts
    assert len({fingerprint(part) for part in parts}) == len(parts)
