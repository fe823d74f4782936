from pathlib import Path

import pytest

from evojit.experiments.cell import Experiment
from evojit.experiments.results import folder
from evojit.storage.files import write_atomically


def test_what_a_kill_left_of_the_first_write_does_not_block_the_folder(tmp_path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "unlink", lambda *_, **__: None)  # a killed process cleans nothing up
        patch.setattr(Path, "replace", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        write_atomically(tmp_path / folder.MANIFEST, b"{")
    assert len(list(tmp_path.iterdir())) == 1
    folder.claim(tmp_path, Experiment("", []), None)
    assert {path.name for path in tmp_path.iterdir()} == {folder.MANIFEST, "config.toml"}
