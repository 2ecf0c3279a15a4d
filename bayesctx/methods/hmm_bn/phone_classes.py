"""Classes of phones: those listed in the settings, or else found from the phones' sound."""

import logging
from collections.abc import Sequence

import numpy as np

from bayesctx.config import Config
from bayesctx.errors import InputError
from bayesctx.formats.text import some
from bayesctx.jobs.stage import Stage
from bayesctx.lang.phones import FILLERS
from bayesctx.methods.hmm_bn.cluster_gaussians import cluster_gaussians
from bayesctx.model.context import MONOPHONE
from bayesctx.search.alignments import AlignedChunk
from bayesctx.train.tying.context_stats import gather_context_stats, phone_moments
from bayesctx.train.tying.grow_tree import variance_floor

log = logging.getLogger(__name__)
FROM_DATA = "data"


def listed_classes(name: str, config: Config, phones: Sequence[str]) -> np.ndarray | None:
    """Each phone's class in an entry of ``[phone_classes]``; None if the classes must come from the data."""
    if name == FROM_DATA:
        return None
    table = config["phone_classes"]
    if name not in table:
        remedy = f"Choose from {', '.join([*table, FROM_DATA])}, or add it to [phone_classes] in a --config file."
        raise InputError(f"there are no phone classes named '{name}'", remedy=remedy)
    if not isinstance(table[name], list) or not all(isinstance(line, str) for line in table[name]):
        raise InputError(f"the phone classes '{name}' are not a list of strings", remedy='Write ["p t k", "m n", ...].')
    listed: dict[str, int] = {}
    for number, line in enumerate(table[name]):
        for phone in line.split():
            if listed.setdefault(phone, number) != number:
                raise InputError(f"'{phone}' is in two of the phone classes '{name}'", remedy="Keep it in one.")
    listed = {phone.lower(): number for phone, number in listed.items()} | listed  # X-SAMPA's S is not its s
    listed = dict.fromkeys(phones[:FILLERS], len(table[name])) | listed
    forms = [(phone, phone.lower(), phone.rstrip("012"), phone.rstrip("012").lower()) for phone in phones]
    classes = np.array([next((listed[form] for form in each if form in listed), -1) for each in forms])
    if missing := [phone for phone, number in zip(phones, classes, strict=True) if number < 0]:
        log.warning(
            "The phone classes '%s' lack %s, so classes are found from the data. To give your own, add them to "
            "[phone_classes] in a --config file and name them in bn.classes.",
            name,
            some(missing),
        )
        return None
    return classes


def classes_by_sound(stage: Stage, chunks: Sequence[AlignedChunk], phone_count: int, count: int) -> np.ndarray:
    """The steps of a stage that give `found_classes` of aligned speech."""
    files = gather_context_stats(stage, "phones", chunks, MONOPHONE, 1, phone_count)
    return found_classes(phone_moments(files)[:, 0], count)


def found_classes(moments: np.ndarray, count: int) -> np.ndarray:
    """Each phone's moments (phones, 2D + 1) -> its class, from 1 to `count`; 0 for silence, noise and the unheard."""
    heard = FILLERS + np.flatnonzero(moments[FILLERS:, 0] > 0)
    classes, floor = np.zeros(len(moments), np.int64), variance_floor(moments.sum(axis=0))
    if len(heard):
        alike = moments[heard] / moments[heard, :1]  # equal counts, so that classes follow sound rather than frequency
        classes[heard] = 1 + cluster_gaussians(alike, np.zeros(len(heard), np.int64), count, floor, 0.0, 0.0)
    return classes
