"""Our lattices and N-best lists in HTK's standard lattice format."""

from pathlib import Path

import numpy as np

from bayesctx.exchange.export_htk import htk_phone
from bayesctx.features.feature_set import FeatureSet
from bayesctx.formats.slf import SlfLattice, SlfLink, write_slf
from bayesctx.formats.text import file_stem
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.phones import PLACES
from bayesctx.lattice.archive import LatticeArchive
from bayesctx.lattice.lattice import NO_WORD, Lattice


def as_slf(key: str, lattice: Lattice, archive: LatticeArchive, shift: float) -> SlfLattice:
    """The same paths at the same costs; a pause is an empty word. Frames are `shift` seconds apart."""
    names = [htk_phone(archive.phones[phone]) for phone in (lattice.phones // PLACES).tolist()]
    offsets, ends, frames = lattice.span_offsets.tolist(), lattice.phone_ends.tolist(), lattice.node_frame.tolist()
    scores = 0.0 - np.column_stack([lattice.acoustic, lattice.lm, lattice.lexical])
    columns = lattice.source, lattice.target, lattice.word, lattice.span, scores
    links = []
    for source, target, word, span, (acoustic, lm, lexical) in zip(*(each.tolist() for each in columns), strict=True):
        phones = range(offsets[span], offsets[span + 1])
        times = [frames[source], *(ends[at] for at in phones)]
        said = "".join(f"{names[at]},{(times[n + 1] - times[n]) * shift:.3f}:" for n, at in enumerate(phones))
        spelling = None if word == NO_WORD else archive.words[word]
        links.append(SlfLink(source, target, spelling, acoustic, lm, lexical, None, f":{said}" if said else None))
    scale, penalty = archive.weights.lm_weight, 0.0 - archive.weights.lm_weight * archive.weights.word_penalty
    return SlfLattice(key, [frame * shift for frame in frames], links, 0, len(frames) - 1, scale, penalty, scale)


def export_lattices(data: Path, lists: Path, out: Path) -> None:
    """The ``export-lattices`` stage: ``out/ID.lat`` for each utterance."""
    archive = LatticeArchive.open(lists)
    shift = FeatureSet.open(data).frame_shift

    def build(stage: Stage) -> None:
        for key, lattice in archive:
            write_slf(stage.out / f"{file_stem(key)}.lat", as_slf(key, lattice, archive, shift))

    run_stage("export-lattices", out, inputs=archive.files, options={"shift": shift}, build=build)
