"""Small networks with random weights, which need no PyTorch."""

from dataclasses import replace

import numpy as np

from bayesctx.config import Config
from bayesctx.formats.bundle import array_fields
from bayesctx.neural.options import NetworkOptions
from bayesctx.neural.weights import Weights

PHONES, DIM, STATES = 5, 6, 11


def random_network(factors=(), seed=0, inputs=None, **shape):
    """No weight is left at zero, so that every one of them matters."""
    random, inputs = np.random.default_rng(seed), inputs or {"kind": "external", "dim": DIM}
    sizes = {"blocks": 2, "width": 8, "taps": 3, "output_dim": 7, "head_units": 9} | shape
    options = Config.load().build("network", NetworkOptions, **sizes)
    standardisation = np.zeros(inputs["dim"], np.float32), np.ones(inputs["dim"], np.float32)
    weights = Weights.random(inputs, standardisation, STATES, PHONES, options, random).with_factors(factors, random)

    def shaken(part):
        floats = {name: array for name, array in array_fields(part).items() if array.dtype == np.float32}
        return replace(part, **{k: v + random.normal(0, 0.3, v.shape).astype(np.float32) for k, v in floats.items()})

    return Weights(shaken(weights.trunk), shaken(weights.states), shaken(weights.heads))
