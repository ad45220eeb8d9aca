"""Each step from simulations to a likelihood, on a problem that needs it, against the exact likelihood."""

import numpy as np
import pytest
import torch
from cases import DESIGN, TRUTH, detections
from scipy import special, stats

import torchdelfi as td
from torchdelfi.compression.compressor import Linearisation
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context, Simulations, Summaries
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.fitting import fit_likelihood
from torchdelfi.selection.effort import DRAFT, FULL
from torchdelfi.stats.region import Ellipsoid

NORMAL = {"a": stats.norm()}


def fitted(theta, summary, prior, focus=None, effort=FULL):
    rows = Simulations.of(torch.tensor(theta), torch.tensor(1.0 * summary))
    return fit_likelihood(rows, td.Prior(prior), td.MDN(), None, Random(0, CPU), effort, focus)


def ball(centre, radius):
    return Ellipsoid(torch.tensor(centre).double(), torch.eye(len(centre)).double() / radius)


def log_prob(likelihood, summary, theta):
    return likelihood.log_prob(torch.tensor(1.0 * summary), torch.tensor(theta)).numpy()


def divergence(likelihood, law, theta):
    """The mean Kullback-Leibler divergence from the exact `law`, which gives a scipy distribution for some theta."""
    summary = law(theta).rvs(random_state=1)
    exact = law(theta).logpmf(summary) if hasattr(law(theta).dist, "logpmf") else law(theta).logpdf(summary)
    return (exact.sum(1) - log_prob(likelihood, summary, theta)).mean()


def fit_and_divergence(law, prior, size):
    theta, new = (td.Prior(prior).sample((count,), seed=count).numpy() for count in (size, 10_000))
    likelihood = fitted(theta, law(theta).rvs(random_state=0), prior)
    return likelihood, divergence(likelihood, law, new)


@pytest.mark.parametrize(
    ("law", "prior"),
    [
        (lambda theta: stats.lognorm(0.3, scale=np.exp(2 * theta)), NORMAL),
        (lambda theta: stats.norm(np.log(theta), 0.1), {"a": stats.loguniform(1e-4, 1e4)}),
    ],
    ids=["summary", "parameter"],
)
def test_a_quantity_that_spans_decades_is_taken_in_logarithms(law, prior):
    assert fit_and_divergence(law, prior, 400)[1] < 0.05


@pytest.mark.slow
def test_a_mean_with_a_step_gets_a_network():
    """The other parts of the MDN leave 0.4 nats."""
    assert fit_and_divergence(lambda theta: stats.norm(np.tanh(10 * theta), 0.1), NORMAL, 1000)[1] < 0.2


def test_a_correlation_that_follows_the_parameter_gets_a_network():
    def simulate(theta):
        first = rng.normal(size=(len(theta), 3))
        return np.c_[first, rng.normal(theta * first, np.sqrt(1 - theta**2))]

    rng = np.random.default_rng(0)
    theta, new = rng.uniform(-0.95, 0.95, (2, 1000, 1))
    likelihood, summary = fitted(theta, simulate(theta), {"a": stats.uniform(-0.95, 1.9)}), simulate(new)
    first, second = np.hsplit(summary, 2)
    exact = (stats.norm.logpdf(first) + stats.norm.logpdf(second, new * first, np.sqrt(1 - new**2))).sum(1)
    assert exact.mean() - log_prob(likelihood, summary, new).mean() < 0.1


def test_heavy_tails_that_ignore_the_parameters_get_a_mixture():
    assert fit_and_divergence(lambda theta: stats.t(3, theta, 0.1), NORMAL, 2000)[1] < 0.05


@pytest.mark.slow
def test_the_weights_of_three_branches_follow_the_parameter():
    def simulate(theta):
        return rng.normal((rng.random(theta.shape) < special.expit(4 * theta)) * rng.choice([-1, 1], theta.shape), 0.1)

    rng = np.random.default_rng(0)
    theta, new = rng.normal(size=(2, 1500, 1))
    likelihood, summary = fitted(theta, simulate(theta), NORMAL), simulate(new)
    outer, branches = special.expit(4 * new), stats.norm.pdf(summary, [-1, 0, 1], 0.1)
    exact = np.log((np.c_[outer / 2, 1 - outer, outer / 2] * branches).sum(1))
    assert exact.mean() - log_prob(likelihood, summary, new).mean() < 0.15


def test_distant_simulations_are_left_out_where_they_would_spoil_the_fit():
    def law(theta):
        return stats.norm(np.sin(40 * theta), 0.01)

    rng = np.random.default_rng(0)
    theta = np.vstack([rng.normal(0, 0.005, (200, 1)), rng.normal(size=(300, 1))])
    likelihood = fitted(theta, law(theta).rvs(random_state=0), NORMAL, ball([0.0], 0.02))
    assert divergence(likelihood, law, rng.normal(0, 0.005, (5000, 1))) < 0.05


@pytest.mark.slow
def test_distant_simulations_stay_where_an_exponential_family_learns_from_them():
    rng = np.random.default_rng(0)
    theta = np.vstack([rng.normal(TRUTH, 0.25, (500, 8)), rng.normal(size=(500, 8))])
    prior = {f"w{i}": stats.norm() for i in range(8)}
    words = fitted(theta, detections(theta, rng) @ DESIGN, prior, ball(TRUTH[0], 1.2), DRAFT).description
    assert "exponential family" in words and "near the posterior" not in words


def test_a_polynomial_invents_no_mode_beside_a_ridge_of_simulations():
    """The mean rises across the ridge, but its parabola comes back to zero at b = a + 1."""
    rng = np.random.default_rng(0)
    along, across = rng.uniform(-1, 1, (500, 1)), rng.uniform(-0.4, 0.4, (500, 1))
    prior = {name: stats.uniform(-2, 4) for name in "ab"}
    likelihood = fitted(np.c_[along, along + across], rng.normal(across - across**2, 0.002), prior)
    beside = np.linspace(0.2, 0.9, 1000)[:, None] * [-1, 1]
    assert log_prob(likelihood, np.zeros((1000, 1)), beside).max() < -20


def test_repeats_of_a_count_share_one_rate():
    """A regression for each of the 20 would lose 20 × 3 / (2 × 200) = 0.15 nats."""
    likelihood, lost = fit_and_divergence(
        lambda theta: stats.poisson(np.exp(theta @ np.full((2, 20), 0.5))), NORMAL | {"b": stats.norm()}, 200
    )
    assert "Poisson" in likelihood.description and lost < 0.04


def test_the_slope_of_a_low_rate_is_learned_beyond_the_focus():
    rng = np.random.default_rng(0)
    theta = np.vstack([rng.normal(0, 0.05, (200, 1)), rng.uniform(-0.6, 0.6, (800, 1))])
    likelihood = fitted(theta, rng.poisson(0.3 * np.exp(theta)), NORMAL, ball([0.0], 0.2))
    assert "fitted to" not in likelihood.description
    ends = log_prob(likelihood, np.zeros((2, 1)), np.array([[-0.1], [0.1]]))  # which are minus the rates
    assert np.log(ends[1] / ends[0]) / 0.2 == pytest.approx(1, abs=0.5)


def test_rounded_values_get_a_density_that_sums_to_one():
    """Left as they are, each value would get a spike of its own."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(1500, 1))
    likelihood, values = fitted(theta, rng.normal(0 * theta, 0.7).round(), NORMAL), np.arange(-6.0, 7)[:, None]
    assert np.exp(log_prob(likelihood, values, 0 * values)).sum() == pytest.approx(1, abs=0.1)


def test_a_covariance_is_shrunk_towards_its_diagonal():
    """That of 20 summaries from 100 simulations would alone lose 210 / (2 × 100) = 1 nat."""
    assert fit_and_divergence(lambda theta: stats.norm(theta * np.ones(20), 0.1), NORMAL, 100)[1] < 1


def test_the_error_of_the_mean_widens_the_density_where_simulations_are_few():
    rng = np.random.default_rng(0)
    theta, prior = rng.normal(size=(40, 4)), {name: stats.norm() for name in "abcd"}
    likelihood = fitted(theta, rng.normal(theta.sum(1, keepdims=True), 0.1), prior)
    points = theta[np.linalg.norm(theta, axis=1).argsort()[[0, -2]]]
    middle, edge = (likelihood.sample(torch.tensor(at).expand(50_000, -1), Random(0, CPU)).std() for at in points)
    leverages = 1 / 40 + np.diag(
        (points - theta.mean(0)) @ np.linalg.inv(39 * np.cov(theta.T)) @ (points - theta.mean(0)).T
    )
    assert float(edge / middle) - 1 == pytest.approx(np.sqrt((1 + leverages[1]) / (1 + leverages[0])) - 1, rel=0.6)


def fitted_given(theta, summary, known, prior, gaps=None, fisher=None):
    def context(known, gaps):
        return Context(torch.tensor(known[:, :0] if gaps is None else 1.0 * gaps), torch.tensor(known))

    rows = Simulations.of(torch.tensor(theta), Summaries(torch.tensor(summary), context(known, gaps)))
    return fit_likelihood(rows, td.Prior(prior), td.MDN(), fisher, Random(0, CPU), DRAFT), context


@pytest.mark.parametrize("share_of_gaps", [0.0, 0.3])
@pytest.mark.slow
def test_a_conditional_fit_takes_logarithms_and_stays_normalised(share_of_gaps):
    rng = np.random.default_rng(0)
    theta, depth = rng.normal(size=(2300, 1)), rng.uniform(0.2, 0.5, (2300, 1))
    law = stats.lognorm(depth, scale=np.exp(2 * theta * [1, -1]))
    summary, gaps = law.rvs(random_state=0), (rng.random((2300, 2)) < share_of_gaps) & [False, True]
    exact = (law.logpdf(summary) * ~gaps).sum(1) + stats.bernoulli.logpmf(gaps[:, 1], share_of_gaps)
    summary, gaps = np.where(gaps, 30.0, summary), gaps if share_of_gaps else None
    own, new = slice(300), slice(300, None)
    likelihood, context = fitted_given(
        theta[own], summary[own], depth[own], NORMAL, gaps if gaps is None else gaps[own]
    )
    found = likelihood.log_prob(torch.tensor(summary), torch.tensor(theta), context(depth, gaps)).numpy()
    assert abs((exact - found)[new].mean()) < 0.1


def test_a_conditional_fit_starts_from_the_fisher_prediction():
    """Sixty simulations cannot pick out so many faint slopes, and lose about a nat without it."""
    rng, prior = np.random.default_rng(0), {f"p{i}": stats.norm() for i in range(8)}
    slope, theta, depth = rng.normal(0, 0.2, (6, 8)), rng.normal(size=(2060, 8)), rng.uniform(0.9, 1.1, (2060, 1))
    law = stats.norm(theta @ slope.T, depth)
    summary, zeros = law.rvs(random_state=0), torch.zeros(8).double()
    fisher = Linearisation(tuple(prior), zeros, zeros[:6], torch.tensor(slope), torch.eye(6).double())

    def lost(fisher):
        likelihood, context = fitted_given(theta[:60], summary[:60], depth[:60], prior, fisher=fisher)
        found = likelihood.log_prob(torch.tensor(summary), torch.tensor(theta), context(depth, None)).numpy()
        return (law.logpdf(summary).sum(1) - found)[60:].mean()

    assert lost(fisher) < lost(None) / 2


def test_the_default_networks_grow_with_the_simulations_and_stated_ones_do_not():
    def width(estimator, size):
        rng = np.random.default_rng(0)
        theta = rng.normal(size=(size, 1))
        density = td.fit(theta, rng.normal(theta), {"a": stats.norm()}, estimator=estimator).likelihood.density
        return density.weights["shift"][1].shape[2]

    assert [width(td.MDN(2, grow=False), size) for size in (500, 10_000)] == [24, 48]
    assert width(td.MDN(2, [8], grow=False), 3000) == 8
