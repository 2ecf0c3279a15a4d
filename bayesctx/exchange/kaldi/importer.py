"""Reading a Kaldi GMM's folder, or a Montreal Forced Aligner model, for ``import-system``."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.exchange.imported_model import SAME_MODEL, ImportedModel
from bayesctx.exchange.kaldi import folder, mfa
from bayesctx.exchange.kaldi.convert import Conversion
from bayesctx.exchange.kaldi.description import Description, lacking
from bayesctx.exchange.kaldi.files import MODEL, ModelFiles
from bayesctx.exchange.kaldi.objects import read_gmm, read_matrix, read_tree
from bayesctx.features.kaldi import KaldiFrontEnd, KaldiOptions
from bayesctx.features.transforms import Projection
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import ContextCounts

_FIRST_PASS = "final.alimdl"
_PITCH_COLUMNS = (1, 2, 3, 4)  # as many as compute-kaldi-pitch-feats can add
_WIDEST_SPLICE = 30  # frames on either side
# Some 40 features have a wider range of log-likelihoods than the 25 for which conf/ is set.
_LM_WEIGHT = 12.0


def read_model(source: Path) -> ImportedModel:
    """`source` is a folder or a zip archive; it is MFA's if it has MFA's description."""
    files = ModelFiles(source)
    kaldi, tree = files.parsed(MODEL, read_gmm), files.parsed("tree", read_tree)
    meta, numbered = next(filter(files.has, mfa.META_FILES), None), set(kaldi.topologies)
    about = mfa.describe(files, meta, numbered) if meta else folder.describe(files, numbered)
    with files.naming(about.lda or MODEL):
        front_end, projection = _features(files, about, kaldi.pdfs.means.shape[1])
    with files.naming(MODEL):
        names, numbers = about.phones.names, about.phones.kaldi_numbers
    with files.naming("tree"):
        conversion = Conversion(tree, kaldi, names, numbers)
        model = AcousticModel(
            names,
            projection.settings(adapted=about.is_adapted) if projection else front_end.settings,
            conversion.tying(kaldi),
            conversion.mixtures(kaldi),
            conversion.self_loops(kaldi),
            ContextCounts.empty(),  # Kaldi keeps no record of the contexts that it saw.
        )
    first_pass = None
    if about.is_adapted and projection:
        # Like Kaldi, we make the first pass with the adapted model itself if there is no other.
        first_pass = replace(model, features=projection.settings(adapted=False))
        if files.has(_FIRST_PASS):
            other = files.parsed(_FIRST_PASS, read_gmm)
            with files.naming(_FIRST_PASS):
                if other.layout != kaldi.layout:
                    raise InputError(f"its states are not those of {MODEL}", remedy="Copy both from the same folder.")
                outputs, self_loop = conversion.mixtures(other), conversion.self_loops(other)
            first_pass = replace(first_pass, outputs=outputs, self_loop=self_loop)
    return ImportedModel(
        about.toolkit,
        files.paths,
        model,
        projection,
        first_pass,
        entries=about.entries,
        silence_phones=(about.phones.silence, *about.phones.unused),
        noise_phones=(about.phones.noise,) if about.phones.noise else (),
        defaults={"lexicon": {"pause_probability": about.pause_probability}, "decode": {"lm_weight": _LM_WEIGHT}},
    )


def _features(files: ModelFiles, about: Description, dim: int) -> tuple[KaldiFrontEnd, Projection | None]:
    """The front end, and what projects its statics to the model's `dim` features, if anything must."""
    options = _in_whole_samples(about.features)
    front_end, statics = KaldiFrontEnd(options), options.cepstra
    if about.lda:
        lda, (left, right) = files.parsed(about.lda, read_matrix), about.splice
        if not 0 <= min(left, right) <= max(left, right) <= _WIDEST_SPLICE or len(lda) != dim:
            cause = f"this matrix has {len(lda)} rows for frames {-left} to {right}, and {MODEL} takes {dim} features"
            raise InputError(cause, remedy=SAME_MODEL)
        reach, inputs = max(left, right), statics * (left + 1 + right)
        has_offset = lda.shape[1] == inputs + 1 or (left + right > 0 and lda.shape[1] % (left + 1 + right) == 1)
        _check_statics(lda.shape[1] - has_offset, left + 1 + right, statics)
        matrix = np.pad(lda[:, :inputs], ((0, 0), (statics * (reach - left), statics * (reach - right) + 1)))
        matrix[:, -1:] = lda[:, inputs:] if has_offset else 0
    else:
        _check_statics(dim, options.delta_order + 1, statics)
        if not about.is_adapted:
            return front_end, None
        # An fMLLR transform follows a projection. Deltas are one, whose columns are their response to each input.
        reach = options.delta_order * options.delta_window
        impulses = np.eye((2 * reach + 1) * statics, dtype=np.float32).reshape(-1, 2 * reach + 1, statics)
        matrix = np.column_stack([*(front_end.features(each)[reach] for each in impulses), np.zeros(dim)])
    return front_end, Projection(front_end.settings, tuple(range(statics)), reach, matrix.astype(np.float32))


def _in_whole_samples(options: KaldiOptions) -> KaldiOptions:
    """Kaldi rounds a window and a shift down, as at 22,050 Hz, where we would round to the nearest sample."""
    window, shift = (
        int(options.rate * ms / 1000) * 1000 / options.rate for ms in (options.window_ms, options.shift_ms)
    )
    return replace(options, window_ms=window, shift_ms=shift)


def _check_statics(inputs: int, copies: int, statics: int) -> None:
    """The model takes `inputs` values, which should be so many `copies` of the statics, spliced or differentiated."""
    if inputs in (copies * (statics + extra) for extra in _PITCH_COLUMNS):
        raise lacking(f"{inputs // copies} values a frame where its MFCCs are {statics}, so probably pitch features")
    if inputs != copies * statics:
        cause = f"this takes {inputs} values, but the model's settings give {copies} times {statics} MFCCs"
        raise InputError(cause, remedy="Put the recipe's mfcc.conf, final.mat and splice_opts beside final.mdl.")
