import shutil

import pytest

from bayesctx import System
from bayesctx.cli.main import program

SETS = ("dev", "test")
CALLS = [
    "tune-first-pass data/dev tri/nbest_dev systems/tri",
    *(f"rescore data/{name} tri/nbest_{name} systems/tri" for name in SETS),
    *(f"train-component {name} data/train tri tri/components/{name}" for name in ("C1", "L3", "R3")),
    *(f"score-segments C1L3R3 data/{name} tri/lattices_{name} tri tri/scores_{name}" for name in SETS),
    "estimate-weights --mbr --decisions none C1L3R3 data/dev tri/scores_dev systems/tri+C1L3R3",
    *(f"rescore data/{name} tri/scores_{name} systems/tri+C1L3R3.none" for name in SETS),
    "train-lda --dim 12 --splice 2 data/train tri lda",
    *(f"project-features data/{name} lda lda/data/{name}" for name in ("train", "dev")),
    "train-tri lda/data/train lang tri lda",
    "make-graph lang lm lda lda/graph",
    "decode lda/data/dev lda/graph lda lda/lattices_dev",
    "tune-first-pass data/dev lda/lattices_dev systems/lda",
    "rescore lda/data/dev lda/lattices_dev systems/lda",
    "train-sat --rounds 1 lda/data/train lang lda sat",
    "train-pronunciations data/train lang sat sat/lang",
    "make-graph sat/lang lm sat sat/graph",
    "adapt-features --updates 2 data/dev sat/graph sat sat/data/dev",
    "decode sat/data/train sat/graph sat mmi/denlats",
    "train-mmi --iterations 1 sat/data/train mmi/denlats sat mmi",
    "decode --lm-weight 9 --beam 17 sat/data/dev sat/graph mmi mmi/lattices_dev",
    "make-nbest mmi/lattices_dev mmi/nbest_dev",
    "tune-first-pass data/dev mmi/nbest_dev systems/mmi",
    "rescore sat/data/dev mmi/nbest_dev systems/mmi",
    *(f"make-system --system {name} . made/{name}" for name in ("tri", "tri+C1L3R3.none", "lda", "mmi")),
]


@pytest.fixture(scope="session")
def tuned_work(tiny_work, tmp_path_factory):
    """A copy of the tiny work folder, to be read only, with a row of each kind and its system in made/NAME."""
    work = tmp_path_factory.mktemp("tuned") / "work"
    shutil.copytree(tiny_work, work)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(work)
        patch.setenv("BAYESCTX_CONFIG", "data/settings.toml")
        patch.setenv("BAYESCTX_NJ", "1")
        for call in CALLS:
            program()(call.split(), standalone_mode=False)
    return work


@pytest.fixture(scope="session")
def final(tuned_work):
    return tuned_work / "made/tri"


@pytest.fixture(scope="session")
def system(final):
    return System.load(final)
