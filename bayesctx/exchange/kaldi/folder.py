"""The description of a model in a Kaldi recipe's folder, such as ``exp/tri3``, from the files beside it."""

import logging
from collections.abc import Collection, Mapping

from bayesctx.errors import InputError
from bayesctx.exchange.kaldi.description import Description, lacking, typed, with_settings
from bayesctx.exchange.kaldi.files import ModelFiles
from bayesctx.exchange.kaldi.phones import PhoneTable, bare_names, modelled, read_symbols
from bayesctx.features.kaldi import KaldiOptions
from bayesctx.formats.text import quoted, read_lines
from bayesctx.lang.lexicon import Entry
from bayesctx.lang.phones import NOISE_NAME, SILENCE_NAME

log = logging.getLogger(__name__)
_MFCC_NAMES = {
    "sample-frequency": "rate",
    "frame-length": "window_ms",
    "frame-shift": "shift_ms",
    "snip-edges": "snip_edges",
    "dither": "dither",
    "remove-dc-offset": "remove_dc_offset",
    "preemphasis-coefficient": "pre_emphasis",
    "window-type": "window",
    "blackman-coeff": "blackman_coefficient",
    "round-to-power-of-two": "round_to_power_of_two",
    "num-mel-bins": "filters",
    "low-freq": "low_hz",
    "high-freq": "high_hz",
    "num-ceps": "cepstra",
    "cepstral-lifter": "lifter",
    "use-energy": "use_energy",
    "raw-energy": "raw_energy",
    "energy-floor": "energy_floor",
    "htk-compat": "htk_order",
}
_DELTA_NAMES = {"delta-order": "delta_order", "delta-window": "delta_window"}
# These options of compute-mfcc-feats change no frame.
_HARMLESS = """allow-downsample allow-upsample channel debug-mel max-feature-vectors min-duration output-format
    print-args verbose vtln-high vtln-low""".split()
_SIGNS_OF_OTHER_FEATURES = {
    "final.lvtln": "vocal tract length normalisation (VTLN)",
    "final.fmpe": "fMPE features",
    "raw_trans.1": "fMLLR of the raw MFCCs",
    "online_cmvn": "online mean normalisation",
}
_SILENCES, _NOISES = ("sil", SILENCE_NAME), ("spn", NOISE_NAME, "<oov>", "oov", "<unk>", "unk", "gbg")
_CONF_FOLDERS = ("", "conf/", "../conf/", "../../conf/", "../../../conf/")


def describe(files: ModelFiles, modelled_phones: set[int]) -> Description:
    """Read the option files, the phones, and any lexicon in a graph's folder."""
    for name, feature in _SIGNS_OF_OTHER_FEATURES.items():
        if files.has(name):
            with files.naming(name):
                raise lacking(feature)
    features = _mfcc_options(files)
    with files.naming("cmvn_opts"):
        given = _options(files, "cmvn_opts", ("norm-means", "norm-vars"))
        given["normalise"] = "speaker" if typed("norm-means", given.get("norm-means", True), bool) else "none"
        features = with_settings(features, given, {"normalise": "normalise", "norm-vars": "normalise_variance"})
    with files.naming("delta_opts"):
        features = with_settings(features, _options(files, "delta_opts", _DELTA_NAMES), _DELTA_NAMES)
    with files.naming("splice_opts"):
        given = _options(files, "splice_opts", sides := ("left-context", "right-context"))
        left, right = (typed(side, given.get(side, 4), int) for side in sides)
    phones, lda = _phones(files, modelled_phones), "final.mat" if files.has("final.mat") else None
    is_adapted = files.has("final.alimdl") or files.has("trans.1")
    return Description("Kaldi", phones, features, lda, (left, right), is_adapted, entries=_lexicon(files, phones))


def _options(files: ModelFiles, name: str, known: Collection[str]) -> dict[str, str]:
    """The ``--key=value`` options in a file, if there is one."""
    options = {}
    for number, line in enumerate(files.text(name).split("\n") if files.has(name) else (), 1):
        for field in line.partition("#")[0].split():
            key, _, value = field.removeprefix("--").replace("_", "-").partition("=")
            if not field.startswith("--"):
                raise InputError(f"{quoted(field)} is not an option", line=number, remedy="Write --key=value.")
            if key.lower() not in known:
                cause = f"the option {quoted(field)} is one that bayesctx cannot follow"
                raise InputError(cause, line=number, remedy="Remove it only if it did not change the features.")
            options[key.lower()] = value
    return options


def _mfcc_options(files: ModelFiles) -> KaldiOptions:
    if not (name := files.near(*(f"{home}mfcc.conf" for home in _CONF_FOLDERS))):
        for kind in ("plp", "fbank"):
            if other := files.near(*(f"{home}{kind}.conf" for home in _CONF_FOLDERS)):
                with files.naming(other):
                    raise lacking(f"Kaldi's '{kind}' features")
        message = "%s has no mfcc.conf, so the usual one is assumed: 16 kHz and --use-energy=false. %s"
        log.warning(message, files.source, "If the recipe's differs, copy it there.")
        return KaldiOptions(use_energy=False)
    log.info("The features are those of %s.", files.source / name)
    with files.naming(name):
        return with_settings(KaldiOptions(), _options(files, name, [*_MFCC_NAMES, *_HARMLESS]), _MFCC_NAMES)


def _phones(files: ModelFiles, modelled_phones: set[int]) -> PhoneTable:
    if not (name := files.near("phones.txt", "graph*/phones.txt")):
        raise InputError("this model has no phones.txt", files.source, remedy="Copy it from the model's lang folder.")
    with files.naming(name):
        numbers = modelled(read_symbols(files.text(name)), modelled_phones)
    bare = bare_names(numbers)
    folded = {each.casefold(): each for each in reversed(bare.values())}
    # Every recipe numbers its silences first.
    silence = next((folded[each] for each in _SILENCES if each in folded), bare[min(numbers, key=numbers.__getitem__)])
    if stated := files.near("phones/optional_silence.txt", "graph*/phones/optional_silence.txt"):
        silence = files.text(stated).strip()
    return PhoneTable(numbers, silence, next((folded[each] for each in _NOISES if each in folded), None))


def _lexicon(files: ModelFiles, phones: PhoneTable) -> list[Entry]:
    """A graph's folder lists each pronunciation after its word, twice."""
    if not files.source.is_dir() or not (name := files.near("graph*/phones/align_lexicon.txt")):
        return []
    ours: Mapping[str | None, str] = {phones.noise: NOISE_NAME, phones.silence: SILENCE_NAME}
    names, entries = {key: ours.get(bare, bare) for key, bare in bare_names(phones.numbers).items()}, []
    files.paths.append(path := files.source / name)
    for number, line in read_lines(path):
        word, *rest = line.split()
        if len(rest) < 2 or not names.keys() >= set(rest[1:]):
            cause = f"{quoted(line)} is not a word, twice, and then some of the model's phones"
            raise InputError(cause, path, number, "Make the graph again, or remove this file and give --lexicon.")
        entries.append(Entry(word, tuple(names[phone] for phone in rest[1:])))
    return entries
