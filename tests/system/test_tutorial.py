"""The commands of docs/your-own-data.md and docs/alignment.md, the example of docs/python.md, and other inputs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr
from tiny import LEXICON, RATE, WORDS, speak, write_corpus

from bayesctx import BayesctxError, System
from bayesctx.corpus.published.demo import fetch_prompts
from bayesctx.evaluate.results import read_results
from bayesctx.evaluate.scoring import score_files
from bayesctx.formats.textgrid import read_textgrid
from bayesctx.formats.turns import read_annotation

pytestmark = pytest.mark.slow
DOCS = Path(__file__).parents[2] / "docs"


def blocks(page, language):
    return "".join(re.findall(rf"^```{language}\n(.*?)^```", (DOCS / page).read_text(), re.MULTILINE | re.DOTALL))


def shell(script, folder):
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    command = ["bash", "-euo", "pipefail", "-c", script]
    return subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, check=True, stdout=subprocess.PIPE
    ).stdout


@pytest.fixture
def prompts(tmp_path):
    try:
        fetch_prompts(tmp_path / "download", "es")
    except BayesctxError as error:
        pytest.skip(f"needs the Spanish prompts: {error}")


@pytest.mark.usefixtures("prompts")
def test_the_alignment_tutorial(tmp_path):
    shell(blocks("alignment.md", "sh"), tmp_path)
    assert len(list(tmp_path.glob("work/aligned/*.TextGrid"))) == len(list(tmp_path.glob("recordings/*/*.wav")))
    for path in ("session-aligned/call.TextGrid", "session-for-elan/call.eaf"):
        tiers = {tier.name: [span.text for span in tier.labelled] for tier in read_annotation(tmp_path / path).tiers}
        assert list(tiers) == ["Allison", "translation", "words", "phones"]
        assert [" ".join(tiers["words"])] == tiers["Allison"] and "".join(tiers["phones"]).startswith("marquecuatro")


def test_the_align_recipe_trains_on_long_recordings_and_guesses_a_word(tmp_path):
    random, corpus = np.random.default_rng(0), tmp_path / "my corpus"
    corpus.mkdir()
    texts = {name: random.choice(WORDS, (50, 5)) for name in ("a", "b")}
    for name, sentences in texts.items():
        soundfile.write(corpus / f"{name}.wav", np.concatenate([speak(words, random) for words in sentences]), RATE)
        (corpus / f"{name}.txt").write_text(" ".join(sentences.flat))
    (tmp_path / "lexicon").write_text("".join(f"{word} {phones}\n" for word, phones in LEXICON if word != "mask"))
    shell("bayesctx recipe align --corpus 'my corpus' --work 'my work' --lexicon lexicon --nj 1", tmp_path)
    assert (tmp_path / "my work/lang/guessed_words.txt").read_text() == "mask m a s k\n"
    for name, sentences in texts.items():
        words = read_textgrid(tmp_path / f"my work/aligned/{name}.TextGrid")["words"]
        assert [word.text for word in words] == list(sentences.flat)


@pytest.mark.usefixtures("prompts")
def test_the_tutorial(tmp_path):
    shell(blocks("your-own-data.md", "sh"), tmp_path)
    best = next(each for each in read_results(tmp_path / "work") if (each.system, each.set) == ("best", "test"))
    errors = score_files(tmp_path / "work/data/test", tmp_path / "hyp.txt").total.errors
    assert best.wer < 50 and abs(errors - best.errors) <= best.words / 100
    aligned = read_textgrid(tmp_path / "aligned/vm-pls-try-again.TextGrid")["words"]
    assert " ".join(word.text for word in aligned).lower().startswith("por favor")
    assert "Valparaíso v a l p a r a í s o\n" in (tmp_path / "with-words/lang/lexicon.txt").read_text()
    printed = subprocess.check_output([sys.executable, "-c", blocks("python.md", "python")], cwd=tmp_path, text=True)
    assert printed.splitlines()[-1].startswith("1 por favor")


def test_the_recipe_takes_the_option_that_a_lexicon_with_probabilities_asks_for(tmp_path):
    """Only a column of bare 1s asks for it, since a digit can be a phone."""
    write_corpus(tmp_path / "corpus")
    (tmp_path / "lexiconp").write_text(re.sub(r"(?m)^\S+", r"\g<0> 1", (tmp_path / "corpus/lexicon.txt").read_text()))
    recipe = "bayesctx recipe custom --corpus corpus --work work --lexicon lexiconp --stop-stage 1"
    assert b"--probability-columns 1" in shell(f"! {recipe} 2>&1", tmp_path)
    shell(f"{recipe} --probability-columns 1", tmp_path)
    assert "musik m u s i k\n" in (tmp_path / "work/lang/lexicon.txt").read_text()


@pytest.mark.parametrize("given", ["--lexicon corpus/lexicon.txt", "--arpa lm/lm.arpa.gz"])
def test_a_lexicon_or_a_language_model_and_sets_of_different_rates(tmp_path, given):
    write_corpus(tmp_path / "corpus")
    for path in (tmp_path / "corpus/train").glob("*.wav"):
        soundfile.write(path, soxr.resample(soundfile.read(path)[0], RATE, 22050), 22050)
    recipe = f"bayesctx recipe custom --corpus corpus --work 'my work' --config corpus/settings.toml {given}"
    table = shell(f"bayesctx train-lm corpus/train lm; {recipe}", tmp_path).decode().splitlines()
    system = System.load(tmp_path / "my work/final")
    assert table[0].startswith("system") and table[-1].startswith("best") and f"({system.name}," in table[-1]
    assert system.rate == RATE and float(table[-1].split()[2]) < 30
