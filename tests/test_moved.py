import importlib

import pytest

from bayesctx.moved import NEW_PATHS


@pytest.mark.parametrize(("old", "new"), NEW_PATHS.items())
def test_an_old_path_gives_the_module_that_took_its_place(old, new):
    module = importlib.import_module(f"bayesctx.{old}")
    assert module is importlib.import_module(f"bayesctx.{new}")
    assert module.__spec__.name == f"bayesctx.{new}"


def test_every_form_of_import_finds_an_old_path():
    import bayesctx.train.sss.trainer
    from bayesctx.train.adapt import SpeakerAdapter

    from bayesctx.search import lattice

    assert bayesctx.train.sss.trainer.__name__ == "bayesctx.train.tying.sss.trainer"
    assert lattice.Lattice.__module__ == "bayesctx.lattice.lattice"
    assert SpeakerAdapter.__module__ == "bayesctx.train.adaptation.adapt"


def test_a_path_that_never_was_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bayesctx.search.nothing")
