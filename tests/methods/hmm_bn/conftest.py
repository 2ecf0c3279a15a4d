from pathlib import Path

import pytest


@pytest.fixture
def run(cli, tiny_work, tmp_path, monkeypatch):
    """Runs a command line in a folder that links to the tiny corpus and its baseline; gives its messages."""
    monkeypatch.chdir(tmp_path)
    for name in ("data", "tri"):
        Path(name).symlink_to(tiny_work / name)
    Path("classes.toml").write_text('[phone_classes]\ntiny = ["a i u", "k s", "m"]\n')
    monkeypatch.setenv("BAYESCTX_CONFIG", "data/settings.toml:classes.toml")
    monkeypatch.setenv("BAYESCTX_NJ", "1")

    def call(line, *, fails=False):
        status, _, errors = cli(*line.split())
        assert bool(status) == fails, errors
        return errors

    return call
