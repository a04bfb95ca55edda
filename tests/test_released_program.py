import gc

import pytest
import released_program


@pytest.mark.filterwarnings("ignore:The categories")
@pytest.mark.long
def test_a_program_against_the_first_release_still_works(tmp_path, monkeypatch, client):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(gc, "set_threshold", lambda *_: None)  # the command tunes its process
    released_program.main(client)
