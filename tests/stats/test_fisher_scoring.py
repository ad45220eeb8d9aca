import numpy as np
import torch
from scipy import optimize
from sklearn.linear_model import PoissonRegressor

from torchdelfi.stats.fisher_scoring import maximise

RNG = np.random.default_rng(0)
DESIGN = torch.tensor(RNG.normal(size=(40, 3)) + 0.7)


def test_a_poisson_regression_from_a_start_at_which_a_full_step_overshoots():
    counts = torch.tensor(RNG.poisson(np.exp(DESIGN.numpy() @ [1.0, 0.5, -0.3]), (4, 40))).double()

    def expansion(some, points):
        log_rates = points @ DESIGN.T
        rates = log_rates.exp()
        value = (counts[some] * log_rates - rates).sum(1)
        return value, (counts[some] - rates) @ DESIGN, (DESIGN.T * rates[:, None]) @ DESIGN

    found = maximise(expansion, torch.zeros(4, 3).double(), 60, least_change=1e-12)
    for row, point in zip(counts, found.points, strict=True):
        exact = PoissonRegressor(alpha=0, fit_intercept=False, tol=1e-10, max_iter=1000).fit(DESIGN, row).coef_
        np.testing.assert_allclose(point, exact, atol=1e-5)


def test_least_squares_within_a_box():
    rows = torch.tensor(RNG.normal(size=(20, 3))) @ DESIGN.T

    def expansion(some, points):
        residuals = rows[some] - points @ DESIGN.T
        return -0.5 * residuals.square().sum(1), residuals @ DESIGN, (DESIGN.T @ DESIGN).repeat(len(some), 1, 1)

    box = torch.tensor([-9.0, -9.0, -0.5]).double(), torch.tensor([9.0, 9.0, 0.5]).double()
    found = maximise(expansion, torch.zeros(20, 3).double(), 20, box, least_change=1e-12)
    exact = [optimize.lsq_linear(DESIGN.numpy(), row, [edge.numpy() for edge in box]).x for row in rows.numpy()]
    np.testing.assert_allclose(found.points, exact, atol=1e-5)
    assert 0 < found.at_edge.sum() < 20
