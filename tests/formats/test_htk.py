import math
import re
import struct
from dataclasses import asdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.formats.htk_features import HtkFeatures, read_htk_features, write_htk_features
from bayesctx.formats.mlf import MlfLabel, read_mlf, write_mlf
from bayesctx.formats.mmf import Mmf, MmfModel, MmfState, read_mmf, write_mmf
from bayesctx.formats.slf import SlfLattice, SlfLink, read_slf, write_slf

WORDS = st.text("ab'\"\\./é7=#", min_size=1, max_size=4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("htk") / "file"


@pytest.mark.parametrize("kind", ["MFCC_E_N_D_Z", "USER_K", "PLP_C", "FBANK_C_K"])
def test_features_round_trip(path, kind):
    frames = np.random.default_rng(0).normal(size=(9, 4))
    frames[:, 1] = 3
    write_htk_features(path, HtkFeatures(frames, 0.01, kind))
    read = read_htk_features(path)
    assert (read.kind, read.shift) == (kind, 0.01)
    np.testing.assert_allclose(read.frames, frames, atol=1e-4)


def test_feature_bytes_and_checksum(path):
    write_htk_features(path, HtkFeatures(np.array([[1.0]]), 0.01, "USER_K"))
    assert path.read_bytes() == struct.pack(">iihHfH", 1, 100000, 4, 0x1009, 1.0, 0x3F80 * 65536 % 36897)
    path.write_bytes(path.read_bytes().replace(b"\x3f\x80", b"\x3f\x81"))
    with pytest.raises(InputError, match="checksum"):
        read_htk_features(path)


def test_real_feature_files(shared, path):
    plain, packed = (read_htk_features(shared / f"formats/htk/{name}.mfc") for name in ("plain", "compressed_crc"))
    assert (plain.kind, plain.frames.shape) == ("MFCC_D_A_0", (142, 39))
    assert (packed.kind, packed.frames.shape) == ("MFCC_D_A_C_K_0", (61, 39))
    np.testing.assert_allclose(plain.frames[0, :3], [3.0455287, 0.20493199, -1.0986093], rtol=1e-6)
    np.testing.assert_allclose(packed.frames[0, :3], [-8.707015, 2.598427, 4.109761], rtol=1e-6)
    write_htk_features(path, plain)
    assert path.read_bytes() == (shared / "formats/htk/plain.mfc").read_bytes()


def test_mlf_with_alternatives_levels_and_escapes(path):
    body = ['"*/a.b.rec"', "0 1000000 k -1.5 CAT -9", "///", "///", "\\'EM", "'TIS", "caf\\303\\251", "7", "0 0 7", "."]
    path.write_text("\n".join(["#!MLF!#", *body, '"C:\\data\\two.lab"', "."]))
    last = [MlfLabel("'EM"), MlfLabel("'TIS"), MlfLabel("café"), MlfLabel("7"), MlfLabel("7", 0, 0)]
    assert read_mlf(path) == {"a.b": [[MlfLabel("k", 0, 0.1, -1.5, (("CAT", -9),))], [], last], "two": [[]]}


@given(st.lists(st.lists(WORDS, max_size=3), min_size=1, max_size=3), st.booleans())
def test_any_word_survives_an_mlf(path, sentences, timed):
    rest = (0.5, 1.25, -3.0, (("1", None),)) if timed else ()
    entries = {"é 1": [[MlfLabel(word, *rest) for word in words] for words in sentences]}
    write_mlf(path, entries)
    assert read_mlf(path) == entries


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('"*/a.lab"\nx', "cut short"),
        ('"*/a.lab"\nx\n"*/b.lab"\n.', "not closed"),
        ('"x/a.lab"\n.\n"y/a.lab"\n.', "second entry"),
        ('"*/*.lab" -> labels', "not followed"),
        ('"*/a.lab"\n9 1 x\n.', "ends before"),
        ('"*/a.lab"\ncaf\\351\n.', "--encoding"),
    ],
)
def test_mlf_refusals(path, body, message):
    path.write_text(f"#!MLF!#\n{body}\n")
    with pytest.raises(InputError, match=message):
        read_mlf(path)


def test_real_mlfs(shared):
    assert read_mlf(shared / "formats/htk/recout.mlf")["test1"][0][0] == MlfLabel("NO", 0.09, 0.78, -5035.291504)
    assert read_mlf(shared / "formats/htk/words.mlf")["s1"] == [[MlfLabel("THREE"), MlfLabel("CUPCAKE")]]


def test_slf_with_words_on_nodes_and_long_names(path):
    nodes = "I=2 time=0 WORD=a\nI=0 t=1 W=!NULL\nI=1 t=0.5 W=b v=2 # comment"
    path.write_text(f"base=10\nNODES=3 LINKS=2\n{nodes}\nJ=0 START=2 END=1 acoustic=-1\nJ=1 S=1 E=0 l=-1\n")
    lattice, unit = read_slf(path), math.log(10)
    assert lattice.links == [SlfLink(2, 1, "b", -unit, variant=2), SlfLink(1, 0, None, 0, -unit), SlfLink(3, 2, "a")]
    assert (lattice.start, lattice.end, lattice.times) == (3, 0, [1, 0.5, 0, 0])


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 2), st.none() | WORDS, *[st.integers(-9, 9)] * 2)))
def test_slf_round_trip_and_nbest_against_brute_force(path, rows):
    links = [SlfLink(node, min(node + step, 4), word, a, lm) for node, step, word, a, lm in rows]
    links.append(SlfLink(0, 4, "direct", -5, -1, 0, 2, ":d,0.1:"))
    lattice = SlfLattice("my é", [0, 0.25, 0.5, None, 1], links, 0, 4, 2.0, -1.0)
    write_slf(path, lattice)
    assert read_slf(path) == lattice
    best = {}

    def walk(node, words, cost):
        if node == 4:
            best[words] = min(best.get(words, math.inf), cost + len(words))
        for link in (link for link in links if link.source == node):
            walk(link.target, words + (link.word,) * bool(link.word), cost - link.acoustic - 2 * link.language)

    walk(0, (), 0)
    found = {each.words: each.acoustic_cost + 2 * each.lm_cost + len(each.words) for each in lattice.nbest(5)}
    assert list(found.values()) == sorted(best.values())[:5]
    assert found.items() <= best.items()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("N=999999999999 L=0\nI=0", "claims 999999999999 nodes"),
        ("N=1 L=1\nI=0\nJ=0 S=0 E=1", ":3: E=1 is not below"),
        ("N=2 L=0\nI=0\nI=1", "2 nodes could be"),
        ("N=2 L=0\nI=0\nI=0", "defined twice"),
        ("N=1 L=0\nI=0 L=x", ":2: the sub-lattice x is undefined"),
        ("start=0 end=1 N=2 L=2\nI=0\nI=1\nJ=0 S=0 E=1\nJ=1 S=1 E=0", "cycle"),
    ],
)
def test_slf_refusals(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=message):
        read_slf(path).nbest(1)


def test_real_lattices(shared):
    names = ("words_on_links", "words_on_nodes", "wdnet")
    on_links, on_nodes, network = (read_slf(shared / f"formats/htk/{name}.slf") for name in names)
    assert [(len(each.times), len(each.links)) for each in (on_links, network)] == [(24, 39), (46, 72)]
    assert (on_links.utterance, on_links.lm_scale, on_links.end) == ("utterance 123", 12.3, 23)
    assert on_links.links[35] == SlfLink(20, 21, "elaborate", -5847.54, -62.72, variant=2)
    assert on_nodes.links[93].word == "one"
    assert on_nodes.links[93].acoustic == pytest.approx(-1.8292914e7 * math.log(1.0001))
    assert on_links.nbest(1)[0].words[-1] == "elaborate"


def test_mmf_round_trip_with_mixtures(path):
    mixture = MmfState(np.array([0.25, 0.75]), np.array([[1.0, 2], [3, 4]]), np.array([[1.0, 2], [0.5, 4]]))
    states = {"s 1": mixture, "é": MmfState(np.ones(1), np.zeros((1, 2)), np.ones((1, 2)))}
    models = {"a-b+c": MmfModel(("s 1", "é"), "T"), "<x>": MmfModel(("é", "é"), "T")}
    mmf = Mmf(2, "MFCC_E_N_D_Z", states, {"T": np.eye(4, k=1)}, models, np.full(2, 0.125))
    write_mmf(path, mmf)
    np.testing.assert_equal(asdict(read_mmf(path)), asdict(mmf))


def test_mmf_with_parts_inside_a_model(path):
    state = '<State> 2 ~u "m" <Variance> 1 2'
    text = f'~u "m" <Mean> 1 5 ~h a <BeginHMM><VecSize> 1<MFCC><NumStates> 3 {state} <TransP> 3 {"0 " * 9}<EndHMM>'
    path.write_text(text)
    assert read_mmf(path).states["a[2]"].means.tolist() == [[5]]
    for old, new, message in (
        ("1 2", "1 0", "not above 0"),
        ("1 2", "2 2 2", "others have 1"),
        ('2 ~u "m', '2 ~u "n', "before it is defined"),
    ):
        path.write_text(text.replace(old, new))
        with pytest.raises(InputError, match=message):
            read_mmf(path)


def test_real_models_are_written_back_as_htk_wrote_them(shared, path):
    theirs = shared / "formats/htk/tied.hmmdefs"
    mmf = read_mmf(shared / "formats/htk/tied.macros", theirs)
    assert (len(mmf.models), len(mmf.states), mmf.dim, mmf.variance_floor[0]) == (47, 109, 39, 0.4824714)
    write_mmf(path, mmf)
    constants = [sorted(map(float, re.findall(r"<GCONST> (\S+)", each.read_text()))) for each in (path, theirs)]
    np.testing.assert_allclose(*constants, rtol=1e-5)
    assert {line for line in theirs.read_text().splitlines() if "GCONST" not in line} <= set(
        path.read_text().splitlines()
    )
