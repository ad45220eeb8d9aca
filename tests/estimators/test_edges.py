"""Hard edges of the noise that the parameters move."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.edges.search import find_support
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.frontier import frontiers

DRAWS = np.array([0.3, 1.1, 1.9, 0.7, 1.5])
MANY = np.append(np.random.default_rng(1).uniform(0, 1.9, 19), 1.9)

# The simulator, the prior, the observation, and the exact likelihood.
CASES = {
    "uniform": (lambda t, rng: rng.uniform(0, t, 5), stats.uniform(0.5, 4.5), DRAWS, lambda t: (t > 1.9) / t**5),
    "sorted": (
        lambda t, rng: np.sort(rng.uniform(0, t, 5)),
        stats.uniform(0.5, 4.5),
        np.sort(DRAWS),
        lambda t: 120 * (t > 1.9) / t**5,
    ),
    "one edge": (
        lambda t, rng: t + rng.exponential(1, 5),
        stats.uniform(-2, 4),
        DRAWS,
        lambda t: (t < 0.3) * np.exp(5 * t - DRAWS.sum()),
    ),
    "curved": (
        lambda t, rng: rng.uniform(0, np.exp(t), 5),
        stats.uniform(-2, 4),
        DRAWS,
        lambda t: (t > np.log(1.9)) * np.exp(-5 * t),
    ),
    "long": (lambda t, rng: rng.uniform(0, t, 20), stats.uniform(0.5, 4.5), MANY, lambda t: (t > 1.9) / t**20),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_next_to_none_of_the_posterior_is_impossible(case):
    simulator, prior, observed, likelihood = CASES[case]
    posterior = td.train(lambda theta, rng: simulator(theta[0], rng), {"t": prior}, 1000, observed=observed).posterior()
    grid = prior.ppf(np.linspace(0, 1, 4001)[1:-1])
    exact, ours = likelihood(grid), posterior.log_prob(grid[:, None]).softmax(0).numpy()
    assert ours[exact == 0].sum() < 0.06 and np.abs(ours - exact / exact.sum()).sum() / 2 < 0.13
    assert posterior.log_evidence.value == pytest.approx(np.log(exact.mean()), abs=0.15 * len(observed) ** 0.5)


def support_of(noise, size=600):
    rng = np.random.default_rng(0)
    theta = rng.uniform(1, 3, (size, 2))
    rows = Simulations.of(torch.from_numpy(theta), torch.from_numpy(noise(*theta.T, rng)))
    return find_support(rows, Prior(dict.fromkeys("ab", stats.uniform(1, 2)))), rows


def three_kinds(a, b, rng):
    """Two edges, one edge that an earlier summary moves too, and none."""
    first = rng.uniform(-a, b)
    return np.column_stack([first, 3 * first + b - rng.exponential(a), rng.normal(a)])


def test_each_edge_is_found_where_it_is():
    support, rows = support_of(three_kinds)
    assert (support.blur > 0).tolist() == [[True, False, False], [True, True, False]]
    edges, (a, b) = support._edges(rows.x, rows.theta)[0], rows.theta.T
    for ours, exact in ((edges[0, :, 0], -a), (edges[1, :, 0], b), (edges[1, :, 1], 3 * rows.x[:, 0] + b)):
        assert (ours - exact).abs().mean() < 0.04


def test_the_stretch_has_its_jacobian_and_its_inverse_and_makes_uniform_noise_normal():
    support, rows = support_of(three_kinds)
    values, log_jacobian = support(rows.x, rows.theta)
    assert stats.kstest(values[:, 0], "norm").pvalue > 0.01
    np.testing.assert_allclose(support.inverse(values, rows.theta), rows.x, atol=0.01)
    for x, theta, stated in zip(rows.x[:20], rows.theta, log_jacobian, strict=False):
        matrix = torch.autograd.functional.jacobian(lambda x, theta=theta: support(x[None], theta[None])[0][0], x)
        assert float(matrix.logdet()) == pytest.approx(float(stated), abs=1e-6)
    far = support(1e6 * Random(0, CPU).normal(*rows.x.shape), 10 * rows.theta)
    assert all(each.isfinite().all() for each in far)


@pytest.mark.parametrize("size", [150, 600, 4000])
@pytest.mark.parametrize(
    "noise",
    [
        lambda a, b, rng: rng.normal(a, b, (8, len(a))).T,
        lambda a, b, rng: rng.uniform(0, 1, (len(a), 30)),
        lambda a, b, rng: (a + rng.triangular(-1, 0, 1, (4, len(a)))).T,
        lambda a, b, rng: rng.binomial(1, a / 4, (4, len(a))).T + 0.0,
    ],
    ids=["Gaussian", "fixed edges", "a density that falls to zero", "discrete"],
)
def test_other_noise_has_no_edge(noise, size):
    assert support_of(noise, size)[0] is None


def test_the_frontiers_are_those_of_a_linear_program():
    random = Random(0, CPU)
    features = torch.cat([torch.ones(300, 1).double(), random.normal(300, 3)], 1)
    values, weights = random.uniform(300, 4) + features @ random.normal(4, 4), 0.1 + random.uniform(300, 4)
    for ours, y, w in zip(frontiers(features, values, weights), values.T, weights.T, strict=True):
        exact = optimize.linprog((w @ features).numpy(), -features.numpy(), -y.numpy(), bounds=(None, None)).x
        np.testing.assert_allclose(ours, exact, atol=1e-3)
