"""The surrogate of a costly log-likelihood, and the many trials that it serves."""

import numpy as np
import pytest
import torch
from cases import MATRIX, assert_moments, exact, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.posterior.factors import LogLikelihood
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.product import Factor

pytestmark = pytest.mark.slow

PRIOR = td.Prior({"a": stats.uniform(-3, 6), "b": stats.uniform(-3, 6)})


class Costly(LogLikelihood):
    """Counts the points at which it is evaluated in full."""

    device, count, is_costly = torch.device("cpu"), 1000, True

    def __init__(self, function):
        self.rough, self.points = lambda theta: function(*theta.T), 0

    def log_prob(self, theta):
        self.points += len(theta)
        return self.rough(theta)


SHAPES = {
    "curved": lambda a, b: -((a / 0.3) ** 2 + ((b - 2 * a**2) / 0.06) ** 2) / 2,
    "two modes": lambda a, b: -(((a.abs() - 1.5) / 0.02) ** 2 + ((b - a / 2) / 0.05) ** 2) / 2 + 0.7 * (a > 0),
    "at a bound, and flat": lambda a, b: 40 * a + 0 * b,
    "a cliff": lambda a, b: 30 * a - (b / 0.1) ** 2 - 1e5 * (a - 1).clamp_min(0),
    "a wall": lambda a, b: (30 * a - (b / 0.1) ** 2).where(a < 1, -torch.inf),
}


@pytest.mark.parametrize("shape, seed", [*((shape, 0) for shape in SHAPES), ("a cliff", 1), ("a wall", 2)])
def test_the_posterior_is_that_of_quadrature(shape, seed):
    source = Costly(SHAPES[shape])
    posterior = Posterior(PRIOR, (Factor(source, PRIOR.names),), seed=seed)
    # No smooth surrogate can follow a wall, so the sampler must then use the function itself.
    assert (source.points < 3000) == (posterior.product.factors[0].surrogate is not None) == (shape != "a wall")
    grid = torch.cartesian_prod(*[(torch.arange(1500).double() + 0.5) / 250 - 3] * 2)
    values = source.rough(grid)
    mean = values.softmax(0) @ grid
    assert_moments(posterior, mean, (values.softmax(0) @ (grid - mean) ** 2).sqrt(), shift=0.1, width=0.08)
    log_evidence = float(values.logsumexp(0)) - np.log(len(grid))
    assert posterior.log_evidence.value == pytest.approx(log_evidence, abs=0.1)
    far = torch.tensor([[-2.5, 2.5]]).double()
    assert posterior.log_prob(far) == pytest.approx(source.rough(far) - np.log(36) - log_evidence, abs=0.1)


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
def test_many_trials_cost_few_evaluations_and_cover_the_exact_posterior(model):
    rng = np.random.default_rng(0)
    trials = np.array([linear(np.array([0.3, -0.5]), rng) for _ in range(500)])
    posterior = model.posterior(trials, independent=True)
    mean, std, _ = exact(trials.ravel(), np.tile(MATRIX, (500, 1)))
    ours = posterior.chain.numpy()
    assert posterior.product.factors[0].surrogate.error < 0.2
    assert (
        (abs(ours.mean(0) - mean) < 3 * ours.std(0)).all()
        and (std < ours.std(0)).all()
        and (ours.std(0) < 2 * std).all()
    )
    fixed = model.posterior(trials, independent=True, fixed={"b": -0.5}).constraints()["a"]
    assert abs(fixed["mean"] - 0.3) < 3 * fixed["std"] < 0.1
