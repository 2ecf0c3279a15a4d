"""Every parser, given a damaged file, either reads it or raises an InputError that names it."""

import contextlib
import gzip
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hypothesis import example, given, settings
from hypothesis import strategies as st
from shorten_encoder import encode_shorten, sphere_bytes

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.formats import htk_features, kaldi, mlf, mmf, nbest_text, slf, spans, sphere, text, textgrid, trn
from bayesctx.formats.audio import read_audio
from bayesctx.formats.bundle import BundleFormat
from bayesctx.jobs.fingerprint import Digests, Inputs
from bayesctx.jobs.manifest import Manifest
from bayesctx.lm.ngram import NgramModel
from bayesctx.rescore.settings import Settings

SAMPLES = np.random.default_rng(0).integers(-999, 999, 200).astype(np.int16)
FRAMES = SAMPLES[:12].reshape(4, 3) / 7
SPANS = [spans.Span("a", 0, 1, 0.5), spans.Span("é", 1, 2)]
SHORTENED = sphere_bytes(
    encode_shorten([SAMPLES.tolist()], 2),
    sample_count=200,
    sample_rate=8000,
    sample_coding="pcm,embedded-shorten-v2.00",
    sample_checksum=int(SAMPLES.sum()) % 65536,
)
MODELS = mmf.Mmf(
    3,
    "USER",
    {"s": mmf.MmfState(np.full(2, 0.5), FRAMES[:2], FRAMES[2:] ** 2)},
    {"t": np.eye(3, k=1)},
    {"a": mmf.MmfModel(("s",), "t")},
)
LATTICE = slf.SlfLattice("u", [0, 1, 2], [slf.SlfLink(0, 1, "é", -1, -2, -3, 1), slf.SlfLink(1, 2, None)], 0, 2)
BUNDLE = BundleFormat("toy", 1)


def write_nbest(path):
    nbest_text.write_kaldi_nbest(path.parent, {"u": [nbest_text.ScoredWords(("a", "b"), 1, 2)] * 2})


# name: (writer, reader)
PARSERS = {
    "gzip": (lambda path: path.write_bytes(gzip.compress("é a\n".encode("utf-16"), mtime=0)), text.read_text),
    "wav": (lambda path: soundfile.write(path, SAMPLES, 8000, format="WAV"), read_audio),
    "sphere": (lambda path: sphere.write_sphere(path, SAMPLES, 8000), read_audio),
    "shorten": (lambda path: path.write_bytes(SHORTENED), read_audio),
    "ark": (lambda path: kaldi.write_ark(path, [("a", FRAMES)]), lambda path: list(kaldi.read_ark(path))),
    "text_ark": (lambda path: path.write_text("a  [\n 1 2\n 3 4 ]\n"), lambda path: list(kaldi.read_ark(path))),
    "bundle": (lambda path: BUNDLE.write(path, {"a": FRAMES, "b": SAMPLES[:3]}, {"c": 1}), BUNDLE.read),
    "arpa": (NgramModel.isolated(["a", "é"]).write_arpa, NgramModel.from_arpa),
    "toml": (lambda path: path.write_text("[decode]\nbeam = 9.0\n"), lambda path: Config.load([path])),
    "settings": (lambda path: shutil.copy(Path(__file__).parents[1] / "stored/1/settings.json", path), Settings.load),
    "scp": (lambda path: path.write_text("a x.ark:2\nb x.ark:40\n"), kaldi.read_scp),
    "htk": (
        lambda path: htk_features.write_htk_features(path, htk_features.HtkFeatures(FRAMES, 0.01, "MFCC_C")),
        htk_features.read_htk_features,
    ),
    "mlf": (lambda path: mlf.write_mlf(path, {"u": [[mlf.MlfLabel("é", 0, 1, -2)]] * 2}), mlf.read_mlf),
    "slf": (lambda path: slf.write_slf(path, LATTICE), slf.read_slf),
    "mmf": (lambda path: mmf.write_mmf(path, MODELS), mmf.read_mmf),
    "ctm": (lambda path: spans.write_ctm(path, {"u": SPANS}), spans.read_ctm),
    "trn": (lambda path: trn.write_trn(path, {"u": ["a"], "v": []}), trn.read_trn),
    "textgrid": (lambda path: textgrid.write_textgrid(path, {"words": SPANS}, 3), textgrid.read_textgrid),
    **dict.fromkeys(("words", "ac_cost"), (write_nbest, lambda path: nbest_text.read_kaldi_nbest(path.parent))),
}
JUNK = [b"", b"\n", b" ", b"-", b'"', b"\\", b"nan", b"1e999", b"9" * 30, b"\xff\xff\xff\x7f", "²".encode()]


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    made = {}
    for name, (write, read) in PARSERS.items():
        write(path := tmp_path_factory.mktemp(name) / name)
        read(path)
        made[name] = path, path.read_bytes()
    return made


@pytest.mark.parametrize("name", PARSERS)
@settings(max_examples=10)
@given(random=st.randoms(use_true_random=True))
def test_damage_never_crashes_a_parser(samples, name, random):
    path, whole = samples[name]
    for _ in range(20):
        data = bytearray(whole)
        for _ in range(random.randint(1, 3)):
            at = random.randrange(random.choice([len(whole), min(len(whole), 150)]))
            junk = random.choice([random.choice(JUNK), random.randbytes(1)])
            data[at : at + random.choice([len(junk), random.randrange(9)])] = junk
        path.write_bytes(data)
        try:
            PARSERS[name][1](path)
        except InputError as error:
            assert str(path.parent) in str(error) and error.remedy


@pytest.mark.parametrize("name", ["gzip", "wav", "sphere", "shorten", "ark", "htk", "mlf", "slf", "textgrid"])
def test_a_format_that_states_its_length_notices_any_cut(samples, name):
    path, whole = samples[name]
    last = {"slf": whole.rfind(b"E="), "textgrid": whole.rfind(b"text =")}.get(name, len(whole) - 4)
    for length in range({"mlf": 12, "wav": 45}.get(name, 2), last, 3):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError):
            PARSERS[name][1](path)


def test_a_flipped_bit_in_shorten_data_is_nearly_always_noticed(samples):
    path, whole = samples["shorten"]
    path.write_bytes(whole)
    misread = 0
    for at in range(1024, len(whole)):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        with contextlib.suppress(InputError):
            misread += not np.array_equal(read_audio(path).samples, SAMPLES)
    assert misread <= 2  # SPHERE's checksum is a plain sum


JSON = st.recursive(
    st.none() | st.integers() | st.sampled_from(["a", "b/c"]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["a", "b/c"]), inner),
    max_leaves=5,
)


@given(table=JSON)
@example(table={"a": []})
@example(table={"a": "ab"})
@example(table={"a": 1})
def test_a_manifest_of_any_shape_only_costs_work(tmp_path_factory, table):
    out = tmp_path_factory.mktemp("out")
    (out / ".bayesctx").mkdir()
    (path := out / ".bayesctx/stage.json").write_text(json.dumps({"version": 1, "outputs": table, "files": table}))
    manifest = Manifest(out, "stage", digests := Digests(path))
    assert not manifest.is_current(Inputs([], {}, out, digests))
    assert all(isinstance(digest, str) for digest in manifest.portable_digests().values())
