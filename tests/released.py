"""The simulators, priors and functions behind the stored objects in fixtures/format_1.

The fixtures were made once, by commit 30435b0, and are never remade. Each case gives the options of its `td.train`.
A store knows a function by its statements, so those in this file must stay as they are.
"""

import numpy as np
import torch
from scipy import stats

import torchdelfi as td

NORMAL = {"a": stats.norm(), "b": stats.norm()}
SHORT = np.array([[1.0, 0.5], [-0.4, 1.0], [0.7, 0.7]])
WIDE = np.random.default_rng(1).normal(size=(24, 2))
LONG = 0.2 * np.random.default_rng(2).normal(size=(100, 2))
AXIS = np.linspace(0, 1, 30)


def short(theta, rng):
    return rng.normal(SHORT @ theta, 0.4)


def wide(theta, rng):
    return rng.normal(WIDE @ theta, 1.0)


def long(theta, rng):
    return rng.normal(LONG @ theta, 1.0)


def image(theta, rng):
    return wide(theta, rng).reshape(4, 6)


def row_means(data):
    return data.mean(axis=1)


def padded(theta, rng):
    return np.append(short(theta, rng), 7.0)


def decades(theta, rng):
    return np.exp(wide(theta, rng))


def heavy_tails(theta, rng):
    return theta[0] + theta[1] * AXIS + 0.1 * rng.standard_t(2, len(AXIS))


def noise_level(theta, rng):
    return rng.normal(3 * theta[0] * AXIS, np.exp(0.7 * theta[1]))


def half_noise_levels(theta, rng):
    return rng.normal(0, np.exp(0.5 * theta).repeat(12))


def correlated(theta, rng):
    values, correlation = rng.normal(size=64), np.tanh(0.6 * theta[0])
    for i in range(1, len(values)):
        values[i] = correlation * values[i - 1] + np.sqrt(1 - correlation**2) * values[i]
    return values + 0.3 * theta[1]


def line(theta, rng):
    return rng.normal(np.exp(-0.5 * ((AXIS - theta[0]) / 0.08) ** 2), 0.15)


def moons(theta, rng):
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    return [radius * np.cos(angle) - abs(theta.sum()), radius * np.sin(angle) + theta[1] - theta[0]]


def sharp(theta, rng):
    return rng.normal(np.sin(9 * theta) * 0.1 + theta, 0.002)


def forked(theta, rng):
    return rng.normal(np.where(rng.random() < stats.norm.cdf(2 * theta[0]), 1.0, -1.0) * (2 + theta[1]), 0.2, 1)


def counts(theta, rng):
    return rng.poisson(theta[0], 3)


def positive(theta, rng):
    return np.exp(2 * short(theta, rng))


def fragile(theta, rng):
    if rng.random() < stats.norm.cdf(3 * theta[0] - 1):
        raise ValueError("no solution")
    return short(theta, rng)


def each(theta, rng):
    return rng.normal(theta, 0.3)


def wide_mean(theta):
    return torch.from_numpy(WIDE) @ theta


def wide_variances(theta):
    return torch.exp(0.2 * theta[1]).expand(24)


def wide_log_likelihood(theta, data):
    return -0.5 * (data - wide_mean(theta)).square().sum()


class OwnNormal(torch.distributions.Distribution):
    arg_constraints, support = {}, torch.distributions.constraints.real_vector

    def sample(self, sample_shape=()):
        return torch.randn(*sample_shape, 2)

    def log_prob(self, value):
        return -0.5 * value.square().sum(-1) - np.log(2 * np.pi)


def observation(simulator, truth, seed=0):
    return np.asarray(simulator(np.array(truth), np.random.default_rng(seed)), float)


def case(simulator, simulations=120, prior=NORMAL, truth=(0.4, -0.3), **options):
    own = {"simulator": simulator, "prior": prior, "simulations": simulations, "rounds": 1}
    return own | {"observed": observation(simulator, truth)} | options, observation(simulator, truth, seed=1)


def models():
    """For each checkpoint: the options that trained it, and a second observation."""
    families = {
        "scipy": stats.loguniform(0.1, 3),
        "torch": torch.distributions.Gamma(3.0, 2.0),
        "transformed": torch.distributions.LogNormal(0.0, 0.5),
        "gaussian": torch.distributions.Normal(0.0, 1.0),
    }
    truncated = td.Prior.truncated_gaussian([0, 0], [[1, 0.3], [0.3, 1]], [-1, -np.inf], [2, 1], names=["a", "b"])
    square = dict.fromkeys("ab", stats.uniform(-1, 2))
    return {
        "columns": case(padded),
        "gaussian_score": case(wide, compressor=td.GaussianScore(wide_mean, wide_variances)),
        "likelihood_score": case(wide, compressor=td.LikelihoodScore(wide_log_likelihood)),
        "simulated_score": case(wide, 240, compressor="score"),
        "function": case(image, compressor=row_means),
        "image": case(image),
        "matched_seeds": case(long, 200),
        "logarithms": case(decades, 200),
        "clipping": case(heavy_tails, 300),
        "scatter": case(noise_level, 300),
        "squares": case(half_noise_levels, 300),
        "band_powers": case(correlated, 300),
        "neural": case(wide, 200, compressor="neural"),
        "local": case(line, 600, {"centre": stats.uniform(0.1, 0.8)}, [0.4], rounds=3),
        "networks": case(moons, 600, square),
        "focused": case(sharp, 300, rounds=3),
        "gate": case(forked, 400),
        "counts": case(counts, 300, {"rate": stats.loguniform(0.05, 5)}, [1.0]),
        "warp": case(positive),
        "failures": case(fragile, 300, truth=(-1.0, 0.2)),
        "gmm": case(short, 200, truncated, estimator=td.GMM(2)),
        "flow": case(short, estimator="flow"),
        "spline": case(short, estimator="spline"),
        "bayesian_mdn": case(short, estimator="bayesian_mdn"),
        "ensemble": case(short, estimator=td.Ensemble([td.MDN(), td.Flow("maf")])),
        "prior_families": case(each, 120, families, (1.0, 1.0, 1.0, 0.0)),
        "custom_prior": case(short, 120, OwnNormal(event_shape=torch.Size([2]))),
        "nuisance": case(short, 120, td.Parameters(NORMAL, nuisances=["b"])),
    }


def load(path, name, options):
    """A checkpoint, with the code that it cannot hold."""
    code = {"compressor": options["compressor"]} if name in ("function", "likelihood_score") else {}
    return td.load(path, **code, **({"prior": options["prior"]} if name == "custom_prior" else {}))


def stores():
    """For each store: the options that trained it, and how many simulations it held when the run ended."""
    return {
        "rounds": (case(short, 150, rounds=3)[0], 150),
        "rounds_interrupted": (case(short, 150, rounds=3)[0], 70),
        "score_interrupted": (case(wide, 240, compressor="score")[0], 100),
        "matched_seeds_interrupted": (case(long, 200, rounds=2)[0], 30),
        "failures": (case(fragile, 80, truth=(-1.0, 0.2))[0], 80),
        "image_interrupted": (case(image, 80, compressor=row_means)[0], 50),
        "summaries": (case(short, 640, compressor=first_two)[0], 640),
        "score_summaries": (case(wide, 60, compressor=td.GaussianScore(wide_mean, np.ones(24)))[0], 60),
    }


def first_two(data):
    return data[:2]


class Counted:
    """Counts the calls of a simulator, and raises KeyboardInterrupt after `stop` of them."""

    def __init__(self, simulator, stop=None):
        self.simulator, self.calls, self.stop = simulator, 0, stop

    def __call__(self, theta, rng):
        if self.calls == self.stop:
            raise KeyboardInterrupt
        self.calls += 1
        return self.simulator(theta, rng)
