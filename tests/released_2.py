"""The simulators, priors and functions behind the stored objects in fixtures/format_2.

The fixtures were made once, by commit 125a134, and are never remade. A store knows a function by its statements, so
those in this file must stay as they are.
"""

from functools import cache

import numpy as np
import released
import torch
from released import NORMAL, short, wide
from scipy import ndimage, special, stats

import torchdelfi as td
from torchdelfi.data.reading import observation
from torchdelfi.features.overview import Overview

SQUARE = dict.fromkeys("ab", stats.uniform(0.2, 0.8))
DESIGN = np.random.default_rng(3).normal(size=(120, 8))
HOLE = np.hypot(*np.ogrid[-6:10, -9:7]) > 3


def smooth_maps(theta, rng):
    """Two masked channels that share a skewed signal."""
    signal = np.exp(ndimage.gaussian_filter(rng.normal(size=(16, 16)), 2 * theta[0]) * 3)
    return HOLE * (signal + rng.normal(0, 0.3 * theta[1], (2, 16, 16)))


def periodic_map(theta, rng):
    return theta[1] * ndimage.gaussian_filter(rng.normal(size=(66, 66)), [2 * theta[0], 1], mode="wrap")


def objects(theta, rng):
    mass = rng.lognormal(theta[0], 1.0, rng.poisson(60 * theta[1] + 20))
    return np.column_stack([mass, np.log(mass) + rng.normal(0, theta[1], len(mass))])


def parts(theta, rng):
    return {"x": short(theta, rng), "y": wide(theta, rng), "z": np.exp(1j * theta) + rng.normal(0, 0.1, 2)}


def first_three(values):
    return values[:3]


def distracted(theta, rng):
    return np.append(short(theta, rng), rng.normal(size=17))


def fragile(theta, rng):
    return short(theta, rng) * (np.nan if rng.random() < stats.norm.cdf(3 * theta[0] - 1) else 1.0)


def rates(theta, rng):
    return rng.poisson(np.exp(1 + 2 * released.SHORT @ theta))


def overdispersed(theta, rng):
    return rng.poisson(theta[0] * rng.gamma(2.0, 0.5), 3)


def answers(theta, rng):
    return DESIGN.T @ (rng.random(len(DESIGN)) < special.expit(DESIGN @ theta))


def network():
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return torch.nn.Sequential(torch.nn.Linear(24, 6), torch.nn.Tanh(), torch.nn.Linear(6, 3))


def case(simulator, simulations=120, prior=NORMAL, truth=(0.4, 0.3), **options):
    first, second = (simulator(np.array(truth), np.random.default_rng(seed)) for seed in range(2))
    return {
        "simulator": simulator,
        "prior": prior,
        "simulations": simulations,
        "rounds": 1,
        "observed": first,
    } | options, second


def chain_prior():
    samples = np.random.default_rng(0).beta(2.0, 3.0, (400, 2))
    return td.Prior.from_samples(samples, ["a", "b"], bounds={"a": (0, 1), "b": (0, None)})


@cache
def models():
    """For each checkpoint: the options that trained it, and a second observation."""
    earlier = released.models()
    again = ("likelihood_score", "function", "logarithms", "clipping", "scatter", "squares", "neural", "local", "gate")
    again += ("gmm", "bayesian_mdn", "prior_families", "custom_prior", "nuisance", "columns", "focused")
    again += ("gaussian_score",)
    gappy, other = case(wide)
    gappy["observed"][3] = np.nan
    return {name: earlier[name] for name in again} | {
        "ensemble": case(short, estimator=td.Ensemble([td.MDN(), td.Flow("spline")])),
        "masked_maps": case(smooth_maps, 100, SQUARE, compressor=(td.Map(2), "linear")),
        "periodic_map": case(periodic_map, 40, SQUARE, compressor=(td.Map(2), "linear")),
        "catalogue": case(objects, 100, SQUARE),
        "parts": case(parts, compressor={"y": first_three}),
        "screened": case(distracted, 200),
        "failures": case(fragile, 300, truth=(-1.0, 0.2)),
        "omitted": (gappy, other),
        "user_network": case(wide, compressor=network()),
        "rates": case(rates, 400, SQUARE),
        "counts": case(overdispersed, 300, {"rate": stats.loguniform(0.1, 4)}, [1.0]),
        "exponential_family": case(answers, 1000, td.Prior([dict.fromkeys("abcdefgh", stats.norm())]), [0.4] * 8),
        "chain_prior": case(short, prior=chain_prior()),
        "periodic": case(short, prior=td.Prior(SQUARE, periodic=["a"])),
    }


def load(path, name):
    """A checkpoint, with the code that it cannot hold."""
    options = (
        models()[name][0] if name in ("function", "likelihood_score", "parts", "user_network", "custom_prior") else {}
    )
    return td.load(
        path, **{key: options[key] for key in ["prior" if name == "custom_prior" else "compressor"] if options}
    )


def fingerprints(model, other):
    """Of the features and the overview of an observation, in which the summaries may leave out a change."""
    data = observation(other, model.layout)
    overviews = [each.overview for each in model.check_data.references if isinstance(each.overview, Overview)]
    rows = [read(data)[0] for read in (model.compressor.features, *overviews) if read]
    return [float(row @ torch.arange(1, len(row) + 1).double().sin()) for row in rows]


def stores():
    """For each store: the options that trained it, and how many simulations it held when the run ended."""
    return {
        "finished": (case(short, 150, rounds=3)[0], 150),
        "interrupted": (case(short, 150, rounds=3)[0], 70),
        "catalogues_interrupted": (case(objects, 60, SQUARE)[0], 40),
        "summaries": (case(released.correlated, 640)[0], 640),
    }


def suite():
    theta = np.random.default_rng(4).normal(size=(40, 2))
    return theta, np.array([short(point, np.random.default_rng(seed)) for seed, point in enumerate(theta)])


def run(folder):
    """Its fixture has a suite, and of the 60 simulations that were asked for, 40 told and 5 given up on."""
    return td.Run(folder, NORMAL, 60, observed=[0.6, -0.7, 0.2], rounds=2, suite=suite())


def outputs(pending):
    return [short(theta, np.random.default_rng(seed)) for theta, seed in zip(pending.theta, pending.seeds, strict=True)]
