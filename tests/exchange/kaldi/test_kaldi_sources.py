"""The files around a model, and what is said of one that cannot be imported."""

import json
import stat
import zipfile

import kaldi_models as km
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.exchange.kaldi.importer import read_model
from bayesctx.model.acoustic_model import AcousticModel

KALDI = km.model_files("ab", placed=True) | {"conf/mfcc.conf": "--use-energy=false"}
MFA = km.model_files("ab", topology=km.WITH_SKIPS) | {"meta.json": '{"features": {}}'}
TEXT = km.model_files("a", binary=False, dim=3) | {"mfcc.conf": "--num-ceps=1"}


def zipped(path, files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name if isinstance(name, zipfile.ZipInfo) else f"model/{name}", content)
    return path


def refusal(source):
    with pytest.raises(InputError) as caught:
        read_model(source)
    return str(caught.value)


def test_a_recipes_folder_gives_its_options_its_silence_and_its_lexicon(tmp_path):
    own = km.model_files("ab", placed=True, dim=24) | {
        "cmvn_opts": "--norm-vars=true\r\n",
        "delta_opts": "--delta_order=1",
        "graph_tg/phones/align_lexicon.txt": "<eps> <eps> sil\n<UNK> <UNK> spn_S\nab ab a_B b_E\n",
    }
    conf = "\ufeff--sample-frequency=22050 # a comment\n\n--num-ceps=12\n--htk-compat\n--allow-downsample=true\n"
    km.written(tmp_path, {"conf/mfcc.conf": conf})
    imported = read_model(km.written(tmp_path / "exp/tri", own))
    features = imported.model.features
    assert (features["rate"], features["dim"], features["use_energy"], features["htk_order"]) == (22050, 24, True, True)
    assert features["normalise_variance"] and imported.model.frame_shift == 220 / 22050
    assert imported.model.phones == ("<sil>", "<spn>", "a", "b")
    assert [entry.phones for entry in imported.entries] == [("<sil>",), ("<spn>",), ("a", "b")]


def test_an_old_mfa_model_is_numbered_as_mfa_does_and_its_yaml_runs_nothing(tmp_path):
    meta = f"phones: !!set {{no: null, a: null}}\nx: !!python/object/apply:os.mkdir ['{tmp_path}/ran']\n"
    files = km.model_files(["a", "no"], placed=True) | {"meta.yaml": meta + "features: mfcc+deltas\n"}
    with_table = read_model(zipped(tmp_path / "a.zip", files)).model
    del files["phones.txt"]
    without = read_model(zipped(tmp_path / "b.zip", files)).model
    assert without.phones == ("<sil>", "<spn>", "a", "no") and not (tmp_path / "ran").exists()
    assert np.array_equal(without.outputs.means, with_table.outputs.means)


def test_phones_are_numbered_as_their_accents_were_written_and_then_composed(tmp_path):
    files = km.model_files(phones := ["e\u0303", "f"]) | {
        "meta.json": json.dumps({"phones": phones}, ensure_ascii=False)
    }
    del files["phones.txt"]
    model = read_model(km.written(tmp_path, files)).model
    assert model.phones[2:] == ("f", "\u1ebd")
    np.testing.assert_allclose(model.outputs.of_state(6).means, km.random_pdfs(16, 39)[13][1], rtol=1e-5)


def mfa_with(**features):
    return MFA | {"meta.json": json.dumps({"features": features})}


NETWORK = KALDI["final.mdl"].partition(b"<DIMENSION>")[0] + b"<Nnet3> \n"
BRANCHING = [{1: 0.5, 2: 0.5}, {3: 1.0}, {3: 1.0}]
REFUSED = [
    (mfa_with(use_pitch=True), "meta.json: this model needs pitch features"),
    (MFA | {"meta.json": '{"features": {"pitch": "true"}}'}, "pitch features"),
    (mfa_with(type="plp"), "'plp' features"),
    (mfa_with(frame_shift=[]), "'frame_shift' is a list"),
    (mfa_with(num_mel_bins=1e9), "'num-mel-bins' must be from 3 to 512"),
    (MFA | {"meta.json": "[" * 100_000}, "not a table in JSON"),
    (MFA | {"meta.json": '{"oov_phone": "x"}'}, "the filler 'x' is not among the phones"),
    (KALDI | km.model_files("ab", dim=48), "pitch features"),
    (KALDI | {"final.mat": km.Writer(True).put(np.ones((39, 16 * 9))).data}, "final.mat: this model needs 16 values"),
    (KALDI | {"final.mat": km.Writer(True).put(np.ones((40, 117))).data}, "40 rows"),
    (KALDI | km.model_files("ab", dim=40), "final.mat and splice_opts"),
    (KALDI | {"conf/mfcc.conf": "--dither=1\n--vtln-warp=0.9"}, "mfcc.conf:2: the option '--vtln-warp=0.9'"),
    (KALDI | {"final.lvtln": ""}, "VTLN"),
    (km.model_files("a") | {"conf/plp.conf": ""}, "'plp' features"),
    (KALDI | {"final.mdl": NETWORK}, "an nnet3 network"),
    (KALDI | {"tree": km.tree_bytes(0, width=5)}, "a context of 5 phones"),
    (KALDI | {"tree": km.tree_bytes(14)}, "a state that final.mdl lacks"),
    (KALDI | {"tree": "ContextDependency 3 1 ToPdf " + "SE 0 [ 1 ] { " * 5000}, "too deep"),
    (KALDI | {"tree": "ContextDependency 3 1 ToPdf TE 0 2000000000 ( "}, "claims 2000000000 entries"),
    (KALDI | {"phones.txt": MFA["phones.txt"]}, "which are not the 18 of final.mdl"),
    (KALDI | {"phones.txt": "sil 1\nsil\n"}, "phones.txt:2:"),
    (KALDI | {"final.alimdl": MFA["final.mdl"]}, "final.alimdl: its states are not those"),
    (km.model_files("a", topology=BRANCHING), "parallel branches"),
    ({"final.mdl": KALDI["final.mdl"]}, "tree: the model lacks this file"),
]


@pytest.mark.parametrize("files, message", REFUSED, ids=[message for _, message in REFUSED])
def test_what_cannot_be_imported_is_named(tmp_path, files, message):
    assert message in refusal(km.written(tmp_path, files))


def test_an_archives_paths_and_links_reach_nothing_outside_it(tmp_path):
    (tmp_path / "tree").write_bytes(MFA["tree"])
    path = zipped(tmp_path / "a.zip", {f"../../{name}": content for name, content in MFA.items()})
    assert read_model(path).files == [path] and len(list(tmp_path.iterdir())) == 2
    link = zipfile.ZipInfo("model/tree")
    link.external_attr = (stat.S_IFLNK | 0o777) << 16
    files = {name: content for name, content in MFA.items() if name != "tree"} | {link: str(tmp_path / "tree")}
    assert "tree: this file is damaged" in refusal(zipped(path, files))


def test_an_archive_that_swells_or_is_not_one_model_is_refused(tmp_path):
    path = tmp_path / "a.zip"
    assert "far too large" in refusal(zipped(path, MFA | {"tree": bytes(6_000_000)}))
    assert "packed otherwise" in refusal(zipped(path, MFA, zipfile.ZIP_BZIP2))
    assert "several models" in refusal(zipped(path, MFA | {"old/final.mdl": ""}))
    assert "holds no final.mdl" in refusal(zipped(path, {"model.fst": ""}))
    path.write_bytes(zipped(path, MFA).read_bytes()[:-30])
    assert "cannot read this zip archive" in refusal(path)


@settings(max_examples=150)
@given(st.sampled_from(["final.mdl", "tree", "a.zip"]), st.booleans(), st.integers(0, 1 << 30))
def test_damage_gives_an_error_that_names_a_file_or_a_model_that_loads(tmp_path_factory, name, binary, seed):
    folder = km.written(tmp_path_factory.getbasetemp() / f"damaged-{binary}", KALDI if binary else TEXT)
    path, random = zipped(folder / name, MFA) if name == "a.zip" else folder / name, np.random.default_rng(seed)
    data = bytearray(path.read_bytes())
    at = int(len(data) * random.random() ** 2)
    data[at : at + 1 if seed % 8 else None] = bytes([random.choice(list(b"\0\x01\x7f\xff-09 ]"))])
    path.write_bytes(data)
    try:
        read_model(path if name == "a.zip" else folder).model.save(folder / "model.npz")
        AcousticModel.load(folder / "model.npz")
    except InputError as error:
        assert error.path
