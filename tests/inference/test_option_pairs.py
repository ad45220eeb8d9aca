"""Every pair of options gives the closed-form posterior of a linear problem, or is refused for a statistical reason."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
import torch
from cases import assert_moments
from scipy import stats

import torchdelfi as td

# The response of six values to a, b, a nuisance c and a fixed parameter d. The last two values tell next to nothing,
# so that any compressor may lose them, but one has gaps and the other is spoilt unless it is cut.
RESPONSE = np.array([[1, 0.5, 0.3, 1], [-0.4, 1, 0.3, 1], [0.7, 0.7, 0.3, 1], [1, -1, 0.3, 1], [0] * 4, [0] * 4])
SEEN, ERROR, FIXED = np.array([0.9, -0.2, 0.5, 1.4, 0.1, 0.0]), 0.4, 0.5


@dataclass(frozen=True)
class Wrapper:
    """An object that follows the protocol of estimators."""

    def fit(self, examples, random):
        return td.MDN().fit(examples, random)


class Problem:
    def __init__(self, options):
        self.options = options
        self.columns = [0, 1, *[2] * ("nuisance" in options), *[3] * ("fixed" in options)]
        self.response, names = RESPONSE[:, self.columns], ["abcd"[column] for column in self.columns]
        roles = {"nuisances": ["c"] * ("c" in names), "fixed": {"d": FIXED} if "d" in names else {}}
        self.prior = td.Parameters(dict.fromkeys(names, stats.norm()), **roles)

    def data(self, values, error):
        return {"x": values} | ({"error": error} if "given" in self.options else {})

    def simulate(self, theta, rng, bias=0.0):
        error = rng.uniform(0.3, 0.9) if "given" in self.options else ERROR
        values = rng.normal(self.response @ theta + bias, error)
        values[4] = np.nan if rng.random() < 0.3 and "gaps" in self.options else values[4]
        values[0] = np.inf if rng.random() < 0.1 and "failures" in self.options else values[0]
        return self.data(values, error)

    def suite(self, size, seed, bias=0.0):
        rng = np.random.default_rng(seed)
        theta = np.where(np.equal(self.columns, 3), FIXED, rng.normal(size=(size, len(self.columns))))
        return theta, [self.simulate(point, rng, bias) for point in theta]

    def arguments(self):
        values = SEEN.copy()
        values[4] = np.nan if "gaps" in self.options else values[4]
        values[5] = 99.0 if "keep" in self.options else values[5]
        response = torch.tensor(self.response)
        own = {
            "given": lambda: {"given": "error"},
            "gaps": lambda: {"gaps": True},
            "keep": lambda: {"keep": {"x": slice(5)}},
            "cheap": lambda: {"cheap": self.suite(1000, 1, bias=0.5)},
            "rounds": lambda: {"rounds": 2},
            "gmm": lambda: {"estimator": td.GMM(2)},
            "own estimator": lambda: {"estimator": Wrapper()},
            "learned": lambda: {"compressor": "linear"},
            "function": lambda: {"compressor": lambda data: data["x"][:4]},
            "score": lambda: {"compressor": td.GaussianScore(lambda theta: response @ theta, torch.full((6,), 0.16))},
            "simulated score": lambda: {"compressor": td.SimulatedScore(simulations=200)},
        }
        arguments = {"observed": self.data(values, ERROR)} | ({} if "fit" in self.options else {"rounds": 1})
        for option in own.keys() & self.options:
            arguments |= own[option]()
        return arguments

    def model(self, folder):
        arguments, size = self.arguments(), 150 if "cheap" in self.options else 800
        if "fit" in self.options:
            return td.fit(*self.suite(size, 0), self.prior, **arguments)
        size += 200 * ("simulated score" in self.options)
        if not self.options & {"ask and tell", "first round"}:
            store = td.Store(folder, raw=False) if "summaries only" in self.options else None
            return td.train(self.simulate, self.prior, size, store=store, takes="numpy", **arguments)
        suite = self.suite(100, 2) if "first round" in self.options else None
        run = td.Run(folder, self.prior, size, suite=suite, **arguments)
        while (batch := run.ask()) is not None:
            run.tell(batch.ids, list(map(self.simulate, batch.theta, map(np.random.default_rng, batch.seeds))))
        return run.model()

    def exact(self):
        free = self.response[:, np.not_equal(self.columns, 3)]
        covariance = np.linalg.inv(np.eye(free.shape[1]) + free.T @ free / ERROR**2)
        mean = covariance @ free.T @ (SEEN - FIXED * RESPONSE[:, 3] * ("fixed" in self.options)) / ERROR**2
        return mean[:2], np.sqrt(covariance.diagonal())[:2]


# The options of one line are values of one argument, or belong to different entry points.
ALTERNATIVES = [
    *([option] for option in ("given", "gaps", "keep", "cheap", "nuisance", "fixed", "failures", "rounds")),
    ["gmm", "own estimator"],
    ["learned", "function", "score", "simulated score"],
    ["fit", "ask and tell", "first round", "summaries only"],
]
PAIRS = [(first, second) for ours, theirs in combinations(ALTERNATIVES, 2) for first in ours for second in theirs]
PAIRS.remove(("rounds", "fit"))  # which has no such argument
REFUSED = {
    ("rounds", "gmm"): "right only for draws from the prior",
    ("simulated score", "fit"): "needs the simulator",
}


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_a_pair_of_options(pair, tmp_path):
    problem = Problem(set(pair))
    if pair in REFUSED:
        with pytest.raises(td.InputError, match=REFUSED[pair]):
            problem.model(tmp_path)
    else:
        assert_moments(problem.model(tmp_path).posterior(), *problem.exact(), shift=0.45, width=0.25)
