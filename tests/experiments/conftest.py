import types

import pytest

from evojit.experiments import cli


@pytest.fixture
def evojit_command(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder, and leaves JAX's cache as it is."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = cli.main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return types.SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture
def write_config(tmp_path):
    def write(content, name="study.toml"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write
