"""Released module paths that have moved. Importing an old path gives the very module that took its place."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# (old package, new package): the modules that kept their names.
_MOVED = {
    ("corpus", "corpus.published"): "accents an4 demo download librispeech speechocean762 timit wsj",
    ("corpus", "lang"): "lang lexicon phones spelling vocabulary",
    ("model", "exchange"): "export_htk",
    ("model", "methods.hmm_bn"): "bayes_net",
    ("rescore", "lattice"): "mbr",
    ("search", "exchange"): "export_lattices import_alignments import_nbest",
    ("search", "graph"): "decoding_graph graph phone_graph",
    ("search", "lattice"): "archive lattice nbest",
    ("search", "methods.hmm_bn"): "forward_backward",
    ("search", "methods.longest_match"): "cut_words",
    ("search", "methods.polyphones"): "realign",
    ("system", "align"): "anchors matching spoken_text timed_text",
    ("system", "features"): "speech",
    ("train", "methods.hmm_bn"): "cell_stats cluster_gaussians phone_classes",
    ("train", "methods.longest_match"): "unit_models word_accumulators",
    ("train", "methods.polyphones"): "entropy_splits polyphonic_tree",
    ("train", "train.adaptation"): "adapt fmllr lda sat",
    ("train", "train.discriminative"): "extended_baum_welch mmi",
    ("train", "train.gmm"): "fit_mixture lattice_posteriors moments monophones posteriors train_mixtures",
    ("train", "train.tying"): "context_stats grow_tree questions sss",
    ("train.sss", "train.tying.sss"): "contextual network options phone_speech temporal trainer",
}
_RENAMED = {
    "features.exchange": "exchange.features",
    "search.tables": "tables",
    "system.noise": "align.garbage",
    "train.hmm_bn": "methods.hmm_bn.stages",
    "train.longest_match": "methods.longest_match.units",
    "train.polyphones": "methods.polyphones.training",
    "train.weights": "train.gmm.codebook_weights",
}
NEW_PATHS = _RENAMED | {
    f"{old}.{name}": f"{new}.{name}" for (old, new), names in _MOVED.items() for name in names.split()
}


class OldPaths:
    """An import hook, since stub files at the old paths would hide the layout."""

    def find_spec(self, name: str, _path: object = None, _target: object = None) -> ModuleSpec | None:
        package, _, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "bayesctx" and rest in NEW_PATHS else None  # type: ignore[arg-type]

    def create_module(self, _spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        """The import gives whatever `sys.modules` holds afterwards, so the empty `module` is dropped."""
        new_path = NEW_PATHS[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"bayesctx.{new_path}")
