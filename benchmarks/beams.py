"""Word errors against decoding time over beams, on part of dev: the defaults belong at the knee."""

import time
from pathlib import Path

from bayesctx.config import Config
from bayesctx.corpus.datadir import read_transcripts
from bayesctx.evaluate.wer import ErrorCounts, count_errors
from bayesctx.features.feature_set import FeatureSet
from bayesctx.graph.decoding_graph import DecodingGraph
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.search.decode import DecodeOptions, LatticeDecoder
from benchmarks.measure import Row

BEAMS = (10.0, 11.0, 12.0, 13.0, 14.5, 16.0)
UTTERANCES = 160


def run(work: Path, picture: Path) -> list[Row]:
    features, references = FeatureSet.open(work / "data/dev"), read_transcripts(work / "data/dev")
    model, graph, config = AcousticModel.load(work / "tri"), DecodingGraph.load(work / "tri/graph"), Config.load()
    frames = {key: features.read(key) for key in features.ids[:: max(len(features.ids) // UTTERANCES, 1)]}
    default, points = config["decode"]["beam"], {}
    for beam in sorted({*BEAMS, default}):
        most = config["decode"]["max_active"] * (2 if beam > default else 1)  # or it would hide the wider beam
        decoder = LatticeDecoder(graph, model, config.build("decode", DecodeOptions, beam=beam, max_active=most))
        decoder.decode(next(iter(frames.values())))  # loads the kernels
        start, errors = time.process_time(), ErrorCounts()
        for key, own in frames.items():
            lattice = decoder.decode(own)
            words = lattice.words_on(lattice.best_path(lattice.costs(decoder.weights)))
            errors += count_errors(references[key], [graph.lm.words[word] for word in words])
        points[beam] = (time.process_time() - start) / (sum(map(len, frames.values())) * model.frame_shift), errors.wer
    _plot(points, default, f"Triphones on {len(frames)} dev utterances, by beam", picture)
    units = "x real time", "% WER"
    return [(f"Lattices at beam {beam:g}", *pair) for beam in points for pair in zip(points[beam], units, strict=True)]


def _plot(points: dict[float, tuple[float, float]], default: float, title: str, picture: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((5.5, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*points.values(), strict=True), "o-", color="#0072b2")
    for beam, point in points.items():
        axes.annotate(f"{beam:g}" + " (default)" * (beam == default), point, (5, 5), textcoords="offset points")
    axes.set(xlabel="Decoding time on one core (x real time)", ylabel="WER (%)", title=title, xlim=(0, None))
    axes.margins(0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=110)
