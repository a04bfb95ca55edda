import gc

import pytest
import released_program
import released_program_2


@pytest.mark.filterwarnings("ignore:The categories", "ignore:Added 0.5")
@pytest.mark.long
@pytest.mark.parametrize("program", [released_program, released_program_2])
def test_a_program_against_a_release_still_works(program, tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gc, "set_threshold", lambda *_: None)  # the command tunes its process
    program.main(client)
