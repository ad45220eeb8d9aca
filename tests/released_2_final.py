"""The simulators, priors and functions behind the stored objects in fixtures/format_2_final.

The fixtures were made once, by commit 63f5c64, the last to write format 2, and are never remade. Together they have
every type that it could make.
"""

from functools import cache

import numpy as np
import released
import released_2
from own_estimator import Heteroscedastic
from released import NORMAL, short
from released_2 import SQUARE, case
from scipy import ndimage, stats

import torchdelfi as td

MU = {"mu": stats.uniform(-2, 4)}
TRUTH = {"truth": [0.5]}


def with_errors(theta, rng):
    error = 0.1 * 5 ** rng.random(2)
    return {"value": rng.normal(theta[0], error), "error": error}


def with_gaps(theta, rng):
    error = 0.05 * 10 ** rng.random()
    value = rng.normal(np.array([np.sin(4 * theta[0]), abs(theta[0])]) + theta[0], error)
    return {"value": np.where(value < -0.5, 99, value), "error": error}


def stepped(theta, rng):
    """A mean that no polynomial follows."""
    error = 0.03 * 3 ** rng.random()
    return {"value": rng.normal(theta + np.tanh(6 * (theta.sum() - np.array([0.5, -0.5]))), error), "error": error}


def exposed(theta, rng):
    exposure = rng.uniform(1, 4)
    return {"counts": rng.poisson(exposure * np.exp(theta[0]), 2), "exposure": exposure}


def precision_and_pairs(theta, rng):
    errors, (first, second) = 0.1 * 10 ** rng.random() * rng.uniform(0.9, 1.1, 4), rng.normal(size=(2, 4))
    pairs = np.append(first, np.tanh(theta[1]) * first + second / np.cosh(theta[1]))
    return {"values": rng.normal(theta[0], errors), "errors": errors, "pairs": pairs}


def elements(theta, rng):
    error = np.exp(rng.uniform(-3, 1, rng.poisson(30)))
    table = np.c_[rng.normal(0.1 * theta[0], error), error, rng.normal(size=len(error))]
    return {"table": table, "map": np.exp(0.2 * theta[1]) * rng.standard_t(3, (8, 8))}


def sky(theta, rng):
    """A masked pair of HEALPix maps, and galaxies in clumps."""
    maps = ndimage.gaussian_filter1d(rng.normal(0, theta[0], (2, 768)), 3)
    maps[:, :10] = np.nan
    centres = rng.random((20, 3)).repeat(rng.poisson(10, 20), 0)
    return {"maps": maps, "galaxies": 100 * (rng.normal(centres, 0.05 * theta[1]) % 1)}


@cache
def models():
    """For each checkpoint: the options that trained it, and a second observation."""
    kinds = {"maps": td.Sphere(spin=2, nest=False), "galaxies": td.Catalogue(positions=[0, 1, 2], box=100)}
    return released_2.models() | {
        "known_errors": case(with_errors, 200, MU, **TRUTH, given=["error"]),
        "gaps": case(with_gaps, 1000, MU, **TRUTH, given=["error"], gaps=[99]),
        "network_given": case(stepped, 1000, given=["error"]),
        "exposure": case(exposed, 300, MU, **TRUTH, given=["exposure"]),
        "products": case(precision_and_pairs, 500),
        "elements": case(elements, 500),
        "series": case(released.correlated),
        "sky": case(sky, 40, SQUARE, compressor=(kinds, "linear")),
        "constrained": case(short, prior=td.Prior(NORMAL, constraints=["a + b < 1.5"])),
        "user_estimator": case(short, estimator=Heteroscedastic),
    }


def load(path, name):
    """A checkpoint, with the code that it cannot hold."""
    return td.load(path, estimator=Heteroscedastic) if name == "user_estimator" else released_2.load(path, name)


def stores():
    """For each store: the options that trained it, and how many simulations it held when the run ended."""
    return {
        "matched_seeds_interrupted": (case(released.long, 240, rounds=2)[0], 120),
        "function_summaries": (case(short, 640, compressor=released.first_two)[0], 640),
    }
