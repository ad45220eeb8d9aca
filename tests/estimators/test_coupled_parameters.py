"""Eight parameters that each bend every summary, against posteriors by importance sampling."""

import numpy as np
import pytest
import torch
from cases import DESIGN, TRUTH, detections
from scipy import special, stats

import torchdelfi as td
from torchdelfi.checks.measures import nats_lost
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.exponential import _tangent

pytestmark = pytest.mark.slow

PRIOR = {f"w{i}": stats.norm() for i in range(8)}


def lost(posterior, log_likelihood):
    samples = posterior.chain.numpy()
    wider = stats.multivariate_t(samples.mean(0), 1.5 * np.cov(samples.T), df=8, seed=0)
    theta = wider.rvs(40_000)
    weights = special.softmax(log_likelihood(theta) - 0.5 * np.square(theta).sum(1) - wider.logpdf(theta))
    return nats_lost(posterior.chain, torch.from_numpy(np.random.default_rng(0).choice(theta, 5000, p=weights)))


@pytest.fixture(scope="module")
def logistic():
    """A model of the sufficient statistics of a logistic regression, and their observed values."""
    observed = detections(TRUTH, np.random.default_rng(1))[0] @ DESIGN
    model = td.train(lambda theta, rng: detections(theta, rng) @ DESIGN, PRIOR, 1000, observed=observed, batched=True)
    return model, observed


def test_sums_of_detections_get_an_exponential_family(logistic):
    model, observed = logistic
    assert "exponential family" in str(model)
    assert lost(model.posterior(), lambda theta: theta @ observed - np.logaddexp(0, theta @ DESIGN.T).sum(1)) < 0.2


def test_the_family_draws_from_its_density_and_has_the_exact_moments(logistic):
    likelihood, theta = logistic[0].likelihood, torch.tensor(TRUTH).expand(20_000, -1)
    draws = likelihood.sample(theta, Random(0, CPU))
    fitted = stats.multivariate_normal(draws.mean(0), np.cov(draws.T.numpy()))
    assert np.abs(likelihood.log_prob(draws, theta).numpy() - fitted.logpdf(draws)).mean() < 0.06
    assert nats_lost(draws, torch.from_numpy(detections(theta.numpy(), np.random.default_rng(0)) @ DESIGN)) < 0.2


def test_the_family_is_stored_whole_and_has_gradients(logistic, tmp_path):
    model, observed = logistic
    model.save(tmp_path / "model")
    theta = torch.tensor(TRUTH, requires_grad=True)
    value = td.load(tmp_path / "model").log_likelihood(theta, observed)
    torch.testing.assert_close(value, model.log_likelihood(theta, observed))
    above, below = (model.log_likelihood(theta.detach() + step, observed) for step in (0.005, -0.005))
    assert float(torch.autograd.grad(value, theta)[0].sum()) == pytest.approx(float(above - below) / 0.01, abs=0.05)


def test_the_quick_gradient_is_that_of_a_gaussian():
    rng = np.random.default_rng(0)
    residuals, roots = (torch.tensor(rng.normal(size=shape), requires_grad=True) for shape in ((6, 3), (6, 3, 5)))
    exact = torch.distributions.MultivariateNormal(torch.zeros(3), roots @ roots.mT).log_prob(residuals)
    ours, theirs = (
        torch.autograd.grad(values.sum(), (residuals, roots))
        for values in (_tangent(residuals, roots @ roots.mT), exact)
    )
    torch.testing.assert_close(ours, theirs)


def test_a_mean_that_bends_under_constant_noise_keeps_its_curves():
    def mean(theta):
        return np.tanh(0.5 * theta @ DESIGN.T) @ DESIGN

    observed = np.random.default_rng(1).normal(mean(TRUTH), 6)[0]
    model = td.train(lambda theta, rng: rng.normal(mean(theta), 6), PRIOR, 1000, observed=observed, batched=True)
    assert "exponential family" not in str(model)
    assert lost(model.posterior(), lambda theta: stats.norm.logpdf(observed, mean(theta), 6).sum(1)) < 0.3
