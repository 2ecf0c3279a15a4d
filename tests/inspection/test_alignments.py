import shutil

import numpy as np
import pytest
from tiny import LEXICON

from bayesctx.corpus.datadir import read_transcripts
from bayesctx.formats.spans import read_ctm
from bayesctx.formats.textgrid import read_textgrid
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.alignments import AlignmentArchive, read_alignments

KEY = "train0-01"


def stored(folder):
    return {key: each for part in AlignmentArchive.open(folder).parts for key, each in read_alignments(part).items()}


def test_the_table_gives_each_phones_word_states_and_frames(tiny_work, cli):
    status, out, said = cli("show-alignments", tiny_work / "tri", KEY)
    alignment, rows = stored(tiny_work / "tri")[KEY], [line.split() for line in out.splitlines()[2:]]
    assert (status, said) == (0, "") and out.startswith(f"{KEY}: {alignment.durations.sum()} frames")
    cells = np.array([[cell.split(":") for cell in row[-3:]] for row in rows], int)
    assert np.array_equal(cells[..., 1], alignment.durations)
    assert np.array_equal(cells[..., 0], AcousticModel.load(tiny_work / "tri").tying.paths(alignment.segments.windows))
    assert [float(row[1]) for row in rows] == pytest.approx(alignment.segments.ends / 100)
    assert tuple(row[2] for row in rows if len(row) == 8) == read_transcripts(tiny_work / "data/train")[KEY]


def test_written_files_spell_the_transcripts_and_import_as_the_same_alignments(tiny_work, tmp_path, cli):
    out, data = tmp_path / "out", tiny_work / "data/train"
    assert cli("show-alignments", "--out", out, tiny_work / "tri")[:2] == (0, "")
    words, phones = read_ctm(out / "words.ctm"), read_ctm(out / "phones.ctm")
    assert {key: tuple(word.text for word in words[key]) for key in words} == read_transcripts(data)
    for key in words:
        for word in words[key]:
            inside = " ".join(each.text for each in phones[key] if word.start <= each.start < word.end)
            assert (word.text, inside) in LEXICON
    assert read_textgrid(out / f"{KEY}.TextGrid") == {"words": words[KEY], "phones": phones[KEY]}
    assert cli("show-alignments", "--ctm", "words", tiny_work / "tri")[1] == (out / "words.ctm").read_text()
    assert cli("import-alignments", "--nj", 1, data, tiny_work / "lang", out, tmp_path / "back")[0] == 0
    back = stored(tmp_path / "back")
    for key, each in stored(tiny_work / "tri").items():
        assert np.array_equal(back[key].phones, each.phones)
        assert np.array_equal(back[key].segments.ends, each.segments.ends)


def test_words_are_left_out_rather_than_guessed(tiny_work, tmp_path, cli):
    for name in ("lang", "mono", "data/train"):
        shutil.copytree(tiny_work / name, tmp_path / name, ignore=shutil.ignore_patterns("*.wav", "*.ark"))
    mono, data = tmp_path / "mono", tmp_path / "data/train"
    words = cli("show-alignments", "--ctm", "words", mono, KEY)[1]
    (data / "text").write_text(f"{KEY} {' '.join(line.split()[-1].title() + ',' for line in words.splitlines())}\n")
    assert "Give --data" in cli("show-alignments", "--ctm", "words", mono)[2]
    assert "no words" in cli("show-alignments", mono, KEY)[2]
    assert cli("show-alignments", "--data", data, "--ctm", "words", mono, KEY)[1] == words
    (data / "text").write_text(f"{KEY} ask\n")
    status, out, said = cli("show-alignments", "--data", data, mono, KEY)
    assert status == 0 and "ask" not in out and KEY in said
    assert "no alignment of 'nobody'" in cli("show-alignments", mono, "nobody")[2]
    assert "no alignment index" in cli("show-alignments", data)[2]
