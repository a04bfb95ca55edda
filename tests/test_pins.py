from dataclasses import replace

import pins
import pytest

PINNED = pins.read()


@pytest.mark.parametrize("name", pins.PARTS)
def test_a_built_in_gives_the_numbers_of_its_revision(name):
    if pins.updated(pins.PARTS[name], PINNED.get(name)) != PINNED.get(name):
        pytest.fail(f"{name} is new, was raised or has a new case. Run `{pins.COMMAND}`.")


def test_no_pinned_built_in_has_gone():
    assert PINNED.keys() <= pins.PARTS.keys()


def test_the_command_alters_a_pin_only_when_the_revision_is_raised(tmp_path, capsys):
    name, file = 'method "he"', tmp_path / "pins.jsonl"
    file.write_bytes(pins.FILE.read_bytes())
    part = pins.PARTS[name]
    changed = replace(part, function=lambda data: 1.001 * part.function(data))
    assert pins.main({name: changed}, file) == 1
    assert f"write version={part.version + 1}" in capsys.readouterr().err
    assert pins.read(file) == PINNED
    assert pins.main({name: replace(changed, version=part.version + 1)}, file) == 0
    assert [other for other, pin in pins.read(file).items() if pin != PINNED[other]] == [name]
