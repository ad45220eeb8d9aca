"""The parts of the emulator: the measure of a seed, and the trend of its summaries."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter

from torchdelfi.compression.candidates.blocks import Blocks
from torchdelfi.compression.seeded.emulator import emulate
from torchdelfi.compression.seeded.score import EmulatedScore
from torchdelfi.compression.seeded.shape import shaped_fit
from torchdelfi.compression.seeded.shared import SharedSeeds, couplings
from torchdelfi.compression.seeded.weights import methods_for, stacked_weights
from torchdelfi.core.simulations import Simulations
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.features.protocol import VALUES
from torchdelfi.features.transforms import Logarithms, Roots

X = np.linspace(-1, 1, 60)


def signal(theta):
    return 40 * np.exp(theta[0] + theta[1] * X)


def run(simulator, count, seeds):
    theta = np.random.default_rng(count).uniform(-1, 1, (count, 4))
    rows = [simulator(row, np.random.default_rng(seed)) for row, seed in zip(theta, seeds, strict=False)]
    return Simulations.of(torch.from_numpy(theta[: len(rows)]), torch.tensor(np.array(rows, float)))


def measured(simulator):
    shared = SharedSeeds(run(simulator, 100, [0] * 100), run(simulator, 100, [1] * 30))
    own = run(simulator, 400, range(2, 402))
    return shared, own, couplings(shared, own.x, (FeatureSet("", VALUES, 0, len(X)),), keeps_density=False)[0]


def score_of(simulator):
    shared, own, coupling = measured(simulator)
    return EmulatedScore.of(emulate(Blocks((coupling.block,)), shared, own, None, torch.zeros(4)))


@pytest.mark.parametrize(
    ("simulator", "works", "transform"),
    [
        (lambda theta, rng: rng.normal(signal(theta)), True, None),
        (lambda theta, rng: signal(theta) * rng.gamma(20, size=60), True, Logarithms),
        (lambda theta, rng: stats.poisson.ppf(rng.random(60), signal(theta)), True, Roots),
        (lambda theta, rng: rng.poisson(signal(theta) / 8), False, None),
        (lambda theta, rng: rng.normal(0, signal(theta)), False, None),
    ],
    ids=["added", "multiplied", "counts in step", "counts out of step", "only noise"],
)
def test_a_seed_is_measured_and_the_noise_is_steadied(simulator, works, transform):
    coupling = measured(simulator)[2]
    assert coupling.works == works
    assert not works or [type(each) for each in coupling.block.transforms] == [transform] * bool(transform)


def two_instruments(theta, rng):
    return rng.normal(10 * (theta[0] + theta[1] * X), np.exp(0.7 * theta[2:]).repeat(30))


@pytest.fixture(scope="module")
def score():
    return score_of(two_instruments)


def test_no_direction_spans_two_instruments(score):
    halves = score.directions.unflatten(1, (2, 30)).norm(dim=2)
    assert (halves[:4].amin(1) < 0.05 * halves[:4].amax(1)).all()


def test_the_residuals_of_the_trend_do_not_depend_on_theta_and_are_not_skewed(score):
    new = run(two_instruments, 3000, range(1000, 4000))
    residuals = score.whole_trend().residuals(score.stage(new.x), new.theta)[0]
    low, high = (residuals[rows].std(0) for rows in (new.theta[:, 2] < -0.5, new.theta[:, 2] > 0.5))
    assert residuals.shape[1] == len(score.signal) + 2 and (low / high).log().abs().max() < 0.15
    assert np.abs(stats.skew(residuals @ score.whole_trend().roots.axes)).max() < 0.13


def test_the_trend_is_invertible_with_the_jacobian_that_it_states(score):
    new, trend = run(two_instruments, 3, range(1000, 1003)), score.whole_trend()
    summaries = score.stage(new.x)
    residuals, log_jacobian = trend.residuals(summaries, new.theta)
    torch.testing.assert_close(trend.summaries(residuals, new.theta), summaries)
    matrix = torch.autograd.functional.jacobian(
        lambda row: trend.residuals(row[None], new.theta[:1])[0][0], summaries[0]
    )
    torch.testing.assert_close(matrix.slogdet().logabsdet, log_jacobian[0])


def test_the_shape_of_student_noise_halves_the_variance_and_gaussian_noise_needs_none(score):
    """The variance is 3 and the Fisher information 2/3."""
    heavy = score_of(lambda theta, rng: 10 * (theta[0] + theta[1] * X) + rng.standard_t(3, 60))
    rows = heavy.amplitudes.centre + torch.from_numpy(np.random.default_rng(0).standard_t(3, (2000, 60)))
    ratios = shaped_fit(heavy)(rows).var(0) / heavy.stage(rows).var(0)
    assert 0.4 < ratios.min() <= ratios.max() < 0.65 and shaped_fit(score) is None


def test_stacking_loses_less_than_one_structure_where_the_covariance_is_dense():
    rng = np.random.default_rng(0)
    factors, directions = rng.normal(size=(100, 25)) * np.geomspace(0.5, 0.03, 25), rng.normal(size=(8, 100)) / 10
    covariance = np.eye(100) + factors @ factors.T
    noise = torch.from_numpy(rng.multivariate_normal(np.zeros(100), covariance, 600))
    best = np.trace(np.linalg.inv(directions @ np.linalg.solve(covariance, directions.T)))
    excess = []
    for is_quick in (True, False):
        methods = methods_for(noise, 0 * noise[0], noise[:0])[: 1 if is_quick else None]
        weights, held_out = stacked_weights(methods, noise, 0 * noise[0], torch.from_numpy(directions), 8)
        np.testing.assert_allclose(directions @ weights.numpy(), np.eye(8), atol=1e-9)
        variance = np.trace(weights.numpy().T @ covariance @ weights.numpy())
        assert float(held_out.square().sum(1).mean()) == pytest.approx(variance, rel=0.07)
        excess.append(variance / best - 1)
    assert excess[1] < 0.6 * excess[0]


def test_a_parameter_of_the_noise_s_correlations_is_found_and_gives_no_mode(score):
    """It changes each seed's pattern in its own way. Only the noise's overall size is the same for all seeds."""

    def red_noise(theta, rng):
        rho = 0.3 + 0.3 * theta[3]
        noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=80))[20:]
        return 10 * (theta[0] + theta[1] * X) + np.exp(0.5 * theta[2]) * noise

    noisy = score_of(red_noise)
    assert noisy.emulator.has_a_pattern_parameter and len(noisy.trend.modes.axes) == 1
    assert not score.emulator.has_a_pattern_parameter


def test_faint_directions_of_the_mean_cancel_a_smooth_systematic():
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 700)
    basis = np.linalg.qr(np.vander(x, 5, increasing=True)).Q.T
    systematic = basis[1] + basis[3]  # which is too weak to stand out among so many features
    noise = torch.from_numpy(rng.normal(size=(600, 700)) + rng.normal(size=(600, 1)) * systematic)
    directions, further = torch.from_numpy(basis).split([2, 3])
    options = (methods_for(noise, 0 * noise[0], each) for each in (further[:0], further))
    found = (stacked_weights(methods, noise, 0 * noise[0], directions, 4)[0][:, 1] for methods in options)
    without, controlled = (float(each @ each + (each.numpy() @ systematic) ** 2) for each in found)
    assert controlled == pytest.approx(1.5, rel=0.03) and without > 1.1 * controlled


@pytest.mark.parametrize("constant", [0.1, np.pi, 2.998e8])
def test_the_rounding_of_a_constant_value_is_no_signal(constant):
    def with_masked_values(theta, rng):
        return np.r_[rng.normal(signal(theta))[:-4], constant * (1 + 2.0**-52 * (theta > 0))]

    masked = score_of(with_masked_values)
    rounding = 2.0**-52 * constant * masked.amplitudes.matrix[-4:]
    assert rounding.abs().max() < 1e-6 and masked.noise.std(0).min() > 0.8
