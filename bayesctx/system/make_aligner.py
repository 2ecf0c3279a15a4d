"""The ``make-aligner`` stage: a finished system from one trained model, with no held-out speech or language model."""

import logging
from pathlib import Path

from bayesctx.config import Config
from bayesctx.corpus.datadir import AUDIO_TABLES, read_transcripts
from bayesctx.errors import InputError
from bayesctx.evaluate.confidence import Calibration
from bayesctx.features.front_end import front_end_of
from bayesctx.features.transforms import TRANSFORMS_FILE, Transforms
from bayesctx.graph.decoding_graph import DecodingGraph, GraphOptions
from bayesctx.jobs.stage import Stage, run_stage
from bayesctx.lang.lang import Lang
from bayesctx.lattice.lattice import Weights
from bayesctx.lm.estimate import LmOptions, estimate
from bayesctx.model.acoustic_model import MODEL_FILE, AcousticModel
from bayesctx.rescore.settings import Candidates, Settings
from bayesctx.search.decode import DecodeOptions
from bayesctx.system.from_training import with_training_speech
from bayesctx.system.parts import LANG, Parts
from bayesctx.train.adaptation.adapt import ADAPTIVE_FILES, Adaptation, AdaptiveModel, AdaptOptions
from bayesctx.train.adaptation.fmllr import FmllrOptions

log = logging.getLogger(__name__)


def make_aligner(data: Path, lang_dir: Path, model_dir: Path, out: Path, config: Config) -> None:
    """Its language model is a unigram of the transcripts, so it can transcribe too, though poorly."""
    lang, model = Lang.load(lang_dir), AcousticModel.load(model_dir)
    model.check_phones(lang.phones, lang_dir)
    front_end_of(model.features)
    if "trunk" in model.features:
        remedy = "Give a model from 'bayesctx train-tri', or run 'bayesctx make-system' on the network's work folder."
        raise InputError("this model belongs to a neural network", model_dir, remedy=remedy)
    if any(out.resolve() in (each.resolve(), *each.resolve().parents) for each in (data, lang_dir, model_dir)):
        raise InputError("the system would be written among its own sources", out, remedy="Choose a new folder.")
    graph_options, decode = config.build("graph", GraphOptions), config.build("decode", DecodeOptions)
    projection, adaptation, files = None, None, [MODEL_FILE]
    if model.features.get("adapted"):
        adapting = config.build("adapt", AdaptOptions), config.build("fmllr", FmllrOptions)
        adaptation = Adaptation(AdaptiveModel.load(model_dir), *adapting)
        projection, files = adaptation.models.projection, list(ADAPTIVE_FILES)
    elif "projection" in model.features:
        projection, files = Transforms.load(model_dir).projection, [MODEL_FILE, TRANSFORMS_FILE]

    def build(stage: Stage) -> None:
        sentences = [
            [lang.words[word] for word in lang.transcript_ids(each)] for each in read_transcripts(data).values()
        ]
        graph = DecodingGraph.build(
            lang, estimate(sentences, config.build("lm", LmOptions, order=1)), model, graph_options
        )
        weights = Weights(decode.lm_weight, graph_options.word_penalty)
        settings = Settings(Candidates(weights, 0), None, weights, False, 1.0, Calibration())
        parts = Parts("aligner", model, graph, graph_options, decode, settings, {}, projection, adaptation)
        with_training_speech(parts, lang, data, config).save(stage.out)
        lang.save(stage.out / LANG)
        log.info("%s: an aligner, for audio at %d Hz or more.", out, parts.rate)

    tables = [data / name for name in (*AUDIO_TABLES, "utt2spk") if (data / name).is_file()]
    inputs = [data / "text", *tables, lang_dir / "lang.npz", *(model_dir / name for name in files)]
    options = {
        table: config[table] for table in ("lm", "graph", "decode", "adapt", "fmllr", "audio", "listening", "matching")
    }
    run_stage("make-aligner", out, inputs=inputs, options=options, build=build)
