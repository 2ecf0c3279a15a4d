"""Fetching CMUdict. The real pip runs, with a local folder as its only source."""

import hashlib
import zipfile

import pytest

from bayesctx.errors import InputError
from bayesctx.lang import english
from bayesctx.lang.lexicon import cmudict_path

FILES = {
    "pocketsphinx/model/en-us/cmudict-en-us.dict": "a AH\n",
    "pocketsphinx/model/en-us/en-us/mdef": "model",
    "pocketsphinx/__init__.py": "",
    "pocketsphinx-5.1.1.dist-info/METADATA": "Metadata-Version: 2.1\nName: pocketsphinx\nVersion: 5.1.1\n",
    "pocketsphinx-5.1.1.dist-info/WHEEL": "Wheel-Version: 1.0\n",
}


@pytest.fixture
def wheel(tmp_path, monkeypatch):
    path = tmp_path / "pocketsphinx-5.1.1-cp313-cp313-manylinux2014_x86_64.whl"
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in FILES.items():
            archive.writestr(name, text)
    find_spec = english.importlib.util.find_spec
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None if name == "pocketsphinx" else find_spec(name))
    monkeypatch.setattr(english, "_SHA256", hashlib.sha256(path.read_bytes()).hexdigest())
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return path


def kept(tmp_path):
    return sorted(path.name for path in (tmp_path / "cache").rglob("*") if path.is_file())


def test_only_the_data_is_kept_and_it_is_fetched_once(wheel, tmp_path):
    assert cmudict_path().read_text() == "a AH\n"
    assert kept(tmp_path) == ["cmudict-en-us.dict", "mdef"]
    wheel.unlink()
    assert (cmudict_path().parent / "en-us/mdef").read_text() == "model"


def test_a_wheel_with_another_checksum_is_refused(wheel, tmp_path):
    with zipfile.ZipFile(wheel, "a") as archive:
        archive.writestr("pocketsphinx/more", "")
    with pytest.raises(InputError, match="wrong checksum"):
        cmudict_path()
    assert not kept(tmp_path)


@pytest.mark.usefixtures("wheel")
def test_an_unwritable_cache_is_named(tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(InputError, match="cannot be stored"):
        cmudict_path()


def test_without_a_source_the_user_is_told_what_to_do(wheel, tmp_path, cli):
    wheel.unlink()
    status, _, error = cli("prepare-lang", tmp_path / "lang")
    assert status != 0 and "pip could not fetch" in error and "pip install pocketsphinx" in error
