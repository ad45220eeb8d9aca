"""Information that a regression of the parameters on the data would miss, against posteriors by quadrature."""

import numpy as np
import pytest
import torch
from benchmarks import hard_problems
from cases import assert_moments, grid_moments
from scipy import stats

import torchdelfi as td

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("rounds", [1, 3])
def test_a_probe_of_a_square_is_kept(rounds):
    box, grid = hard_problems.squared_probe(), np.linspace(0, 2, 1000)
    observed = box.simulator(np.array([0.7, 1.2]), np.random.default_rng(0))
    mean, width = grid_moments(grid, box.likelihood_of(observed)(np.column_stack([0 * grid, grid])))
    b = td.train(box.simulator, box.prior, 900, observed=observed, rounds=rounds).posterior().chain[:, 1]
    assert float(b.abs().mean()) == pytest.approx(mean, abs=0.4 * width)
    assert float(b.abs().std()) == pytest.approx(width, rel=0.2)
    assert float((b > 0).double().mean()) == pytest.approx(0.5, abs=0.15)


def test_the_correlation_of_a_few_pairs_is_kept(tmp_path):
    """One score of the products cannot keep all that three pairs tell, but it keeps most."""
    box, rng = hard_problems.correlated_pairs(), np.random.default_rng(0)
    td.train(box.simulator, box.prior, 1000).save(tmp_path / "model")
    model, theta = td.load(tmp_path / "model"), box.prior.sample((200,), seed=1).numpy()
    data, grid = [box.simulator(point, rng) for point in theta], np.linspace(-0.95, 0.95, 200)
    exact = [grid_moments(grid, box.likelihood_of(row)(np.column_stack([0 * grid, grid])))[0] for row in data]
    ours = model.posteriors(np.array(data)).sample((500,))[..., 1].mean(1).numpy()
    unexplained = [np.mean(np.square(theta[:, 1] - means)) / theta[:, 1].var() for means in (ours, np.array(exact))]
    assert 1 - unexplained[0] > 0.7 * (1 - unexplained[1])


def ten_pairs(theta, rng):
    return rng.multivariate_normal([0, 0], [[1, theta[0]], [theta[0], 1]], 10)


RHO = {"rho": stats.uniform(-0.95, 1.9)}


@pytest.mark.parametrize("shape", [(10, 2), (20,)], ids=str)
def test_ten_pairs_give_the_width_of_their_correlation(shape):
    """In the median, as the exact width of one observation rests on a faint tail."""
    grid, ratios = np.linspace(-0.95, 0.95, 400), []
    for seed in range(5):
        seen = ten_pairs([0.7], np.random.default_rng(seed))
        exact = [stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]]).logpdf(seen).sum() for rho in grid]
        model = td.train(
            lambda theta, rng: ten_pairs(theta, rng).reshape(shape), RHO, 1000, observed=seen.reshape(shape), seed=seed
        )
        ratios.append(float(model.posterior().chain.std()) / grid_moments(grid, np.array(exact))[1])
    assert np.median(np.abs(np.array(ratios) - 1)) < 0.3


def test_a_correlation_gets_a_second_score_and_a_mean_does_not():
    simulators = lambda theta, rng: ten_pairs(theta, rng).T, lambda theta, rng: rng.normal(theta[0], 1, 20)
    descriptions = [td.train(simulator, RHO, 1000).compressor.description for simulator in simulators]
    assert ["a second score" in each for each in descriptions] == [True, False]


def test_known_error_bars_set_the_width(tmp_path):
    box, rng = hard_problems.known_errors(), np.random.default_rng(0)
    td.train(box.simulator, box.prior, 2000).save(tmp_path / "model")
    model = td.load(tmp_path / "model")
    assert "ancillary" in model.compressor.description
    for level in (0.2, 0.9):
        errors = level * rng.uniform(0.8, 1.2, 8)
        values = rng.normal(0.5, errors)
        exact = np.average(values, weights=errors**-2), (errors**-2).sum() ** -0.5
        assert_moments(model.posterior({"values": values, "errors": errors}), *exact, shift=0.4, width=0.25)


def test_a_part_that_tells_nothing_of_the_noise_is_no_ancillary():
    def simulator(theta, rng):
        return {"values": rng.normal(theta[0], 0.3, 12), "errors": 0.1 * 20 ** rng.random() * np.ones(8)}

    model = td.train(simulator, {"mean": stats.norm()}, 500)
    assert model.training.x.shape == torch.Size([500, 1])
