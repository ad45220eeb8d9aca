import numpy as np
import pyro.distributions
import pytest
import torch
from scipy import integrate, stats
from torch import distributions as dist

import torchdelfi as td
from torchdelfi.core.tensors import CPU
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.storage import checkpoint

COVARIANCE = [[1.0, 0.5], [0.5, 2.0]]
FORMS = {
    "torch dict": ({"a": dist.Uniform(0.0, 2.0), "b": dist.Gamma(2.0, 1.0)}, [stats.uniform(0, 2), stats.gamma(2)]),
    "scipy dict": ({"a": stats.loguniform(0.1, 9), "b": stats.t(5)}, [stats.loguniform(0.1, 9), stats.t(5)]),
    "batch": (dist.Uniform(torch.zeros(2), torch.ones(2)), [stats.uniform()] * 2),
    "independent": (dist.Independent(dist.Normal(torch.zeros(2), 2 * torch.ones(2)), 1), [stats.norm(0, 2)] * 2),
    "pyro": (pyro.distributions.LogNormal(torch.zeros(2), torch.ones(2)).to_event(1), [stats.lognorm(1)] * 2),
    "scalar": (dist.Beta(2.0, 3.0), [stats.beta(2, 3)]),
}


@pytest.mark.parametrize(("form", "marginals"), FORMS.values(), ids=FORMS)
def test_each_form_matches_scipy_and_survives_a_file(form, marginals, tmp_path):
    checkpoint.write(tmp_path / "prior", "prior", td.Prior(form))
    prior = checkpoint.read(tmp_path / "prior", "prior", CPU)
    theta = prior.sample((3000,), seed=0)
    expected = sum(marginal.logpdf(column) for marginal, column in zip(marginals, theta.T, strict=True))
    np.testing.assert_allclose(prior.log_prob(theta), expected, atol=1e-6)
    for marginal, column in zip(marginals, theta.T, strict=True):
        assert stats.kstest(column, marginal.cdf).pvalue > 1e-3
    coordinates = Unbounded.of(prior, CPU)
    torch.testing.assert_close(coordinates.backward(coordinates.forward(theta)), theta)


def test_a_scipy_multivariate_normal():
    own = stats.multivariate_normal([0.0, 1.0], COVARIANCE)
    assert float(td.Prior(own).log_prob([0.3, -0.2])) == pytest.approx(own.logpdf([0.3, -0.2]))


def test_a_truncated_gaussian_is_normalised():
    prior = td.Prior.truncated_gaussian([0.0, 1.0], COVARIANCE, [-0.5, 0.0], [1.0, 4.0])
    x, y = np.linspace(-0.5, 1, 101), np.linspace(0, 4, 101)
    density = prior.log_prob(np.stack(np.meshgrid(x, y, indexing="ij"), -1)).exp().numpy()
    assert integrate.simpson(integrate.simpson(density, y), x) == pytest.approx(1, abs=1e-3)
    mean = integrate.simpson(integrate.simpson(density * y, y), x)
    assert float(prior.sample((20_000,), seed=0)[:, 1].mean()) == pytest.approx(mean, abs=0.03)
    assert prior.log_prob([1.1, 1.0]) == -np.inf


def test_fixing_a_parameter_conditions_the_prior():
    whole = td.Prior(dist.MultivariateNormal(torch.zeros(2), torch.tensor(COVARIANCE)), names=["a", "b"])
    prior = td.Parameters(whole, fixed={"a": 1.0}).inferred
    assert float(prior.log_prob([0.3])) == pytest.approx(stats.norm.logpdf(0.3, 0.5, 1.75**0.5))
    with pytest.raises(td.InputError, match="cannot be separated"):
        td.Parameters(whole, nuisances=["a"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: td.Prior([0, 1]), "a prior must be"),
        (lambda: td.Prior({"a": (0, 1)}), "prior of 'a' must be a distribution"),
        (lambda: td.Prior({"a": dist.Normal(torch.zeros(2), 1.0)}), "one number"),
        (lambda: td.Prior.truncated_gaussian([0, 0], [[1, 2], [2, 1]]), "positive definite"),
        (lambda: td.Parameters({"omega": stats.norm()}, fixed={"omeg": 1}), "did you mean 'omega'"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(td.InputError, match=message):
        make()
