import sys

import pytest


@pytest.mark.parametrize("line", ["train-network . . . out", "encode-audio . out", "check-neural"])
def test_without_the_extra_a_command_says_how_to_install_it(cli, monkeypatch, tmp_path, line):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "torch", None)
    status, _, messages = cli(*line.split())
    assert status == 1 and "needs torch" in messages and "pip install '.[neural]'" in messages
