"""Small models in Sphinx's formats, for the language of tiny.py. PocketSphinx reads them too."""

import itertools
import struct

import numpy as np
from tiny import LEXICON, PHONES, RATE, WORDS, speak

from bayesctx.exchange.sphinx.feat_params import FeatParams

NAMES = ["+NSN+", "SIL", *sorted(PHONES)]
PITCHES = 0.88, 0.96, 1.04, 1.12
STATES = 3 * len(NAMES) + 3  # The last three are those of "a" inside a word, between "m" and "s".
STREAMS = {"1s_c_d_dd": [39], "s2_4x": [12, 24, 3, 12], "s3_1x39": [39], "1s_c_d_ld_dd": [52], "1s_3c": [91]}


def write_array(path, sizes, values, order="<"):
    body = struct.pack(f"{order}{len(sizes) + 1}I", *sizes, values.size) + values.astype(f"{order}f4").tobytes()
    checksum = 0
    for (word,) in struct.iter_unpack(f"{order}I", body):
        checksum = (checksum * 2**20 + checksum // 2**12 + word) % 2**32
    marks = (struct.pack(f"{order}I", each) for each in (0x11223344, checksum))
    path.write_bytes(b"s3\nversion 1.0\nchksum0 yes\nendhdr\n" + body.join(marks))


def write_model(folder, kind="cont", feat="1s_c_d_dd", *, svspec="", lda=False, skips=False, order="<"):
    """`kind` is cont, ptm or semi. The Gaussians are the sound of each phone at several pitches."""
    folder.mkdir(parents=True)
    random, dims = np.random.default_rng(0), STREAMS[feat]
    settings = f"-samprate {RATE}\n-nfilt 20\n-lowerf 100\n-upperf 3800\n-transform dct\n-cmn none\n-feat {feat}\n"
    (folder / "feat.params").write_text(settings + f"-svspec {svspec}\n" * bool(svspec))
    (folder / "noisedict").write_text("<s> SIL\n</s> SIL\n<sil> SIL\n[NOISE] +NSN+\n")
    numbered = (f"{word}{'(2)' * (phones == 's u m')} {phones}\n" for word, phones in LEXICON)
    (folder / "words.dic").write_text("".join(numbered))
    rows = [f"{name} - - - {'filler' if at < 2 else 'n/a'} {at}" for at, name in enumerate(NAMES)] + ["a m s i n/a 2"]
    counts = f"{len(NAMES)} n_base\n1 n_tri\n{4 * len(rows)} n_state_map\n{STATES} n_tied_state\n"
    counts += f"{STATES - 3} n_tied_ci_state\n{len(NAMES)} n_tied_tmat\n"
    lines = (f"{row} {3 * at} {3 * at + 1} {3 * at + 2} N\n" for at, row in enumerate(rows))
    (folder / "mdef").write_text(f"# by hand\n0.3\n{counts}{''.join(lines)}")
    matrix = 6 * np.eye(3, 4) + 3 * np.eye(3, 4, 1) + skips * np.eye(3, 4, 2)
    write_array(folder / "transition_matrices", [len(NAMES), 3, 4], np.stack([matrix] * len(NAMES)), order)

    transform = None
    if lda:
        transform, dims = np.eye(20, 39) + random.normal(0, 0.02, (20, 39)), [20]
        write_array(folder / "feature_transform", [1, 20, 39], transform, order)
    params, dims = FeatParams(folder / "feat.params"), [13, 13, 13] if svspec else dims
    front_end = params.front_end()
    projection, times = params.projection(front_end, transform, sum(dims)), np.arange(RATE // 4) / RATE

    def features(samples):
        return projection.apply(front_end.analyse([32768 * samples], 0).statics)

    def sound(name, pitch):
        tones = sum(np.sin(2 * np.pi * hz * pitch * times) for hz in PHONES.get(name, ()))
        return features(0.1 * tones + random.normal(0, 0.02, len(times))).mean(axis=0)

    by_phone = np.array([[sound(name, pitch) for pitch in PITCHES] for name in NAMES])
    phones = np.append(np.arange(STATES - 3) // 3, [2, 2, 2])
    means = {"cont": by_phone[phones], "ptm": by_phone, "semi": by_phone.reshape(1, -1, sum(dims))}[kind]
    variances = np.broadcast_to(features(speak(WORDS, random)).var(axis=0), means.shape)
    for name, values in {"means": means, "variances": variances}.items():
        streams = [part.reshape(len(part), -1) for part in np.split(values, list(itertools.accumulate(dims))[:-1], 2)]
        write_array(folder / name, [len(means), len(dims), means.shape[1], *dims], np.hstack(streams), order)
    weights = random.uniform(1, 9, (STATES, len(dims), means.shape[1]))
    if kind == "semi":
        weights *= np.where(np.arange(means.shape[1]) // len(PITCHES) == phones[:, None, None], 1, 0.02)
    write_array(folder / "mixture_weights", weights.shape, weights, order)
    return folder
