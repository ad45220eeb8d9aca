"""Lost calls bias no posterior, whether the parameters, a nuisance or the data decide which are lost."""

import numpy as np
import pytest
from cases import assert_moments, flagged, grid_moments
from scipy import special, stats

import torchdelfi as td

pytestmark = pytest.mark.slow

WIDE = {"a": stats.norm(0, 3)}


def told(folder, simulator, is_lost, prior=WIDE, simulations=1000, **options):
    """The model of a run in which the calls are given up on for which `is_lost(theta, output, rng)`."""
    run = td.Run(folder, prior, simulations, **options)
    while (batch := run.ask()) is not None:
        generators = [np.random.default_rng(seed) for seed in batch.seeds]
        outputs = [simulator(theta, rng) for theta, rng in zip(batch.theta, generators, strict=True)]
        kept = [not is_lost(*call) for call in zip(batch.theta, outputs, generators, strict=True)]
        run.tell(batch.ids[kept], [output for output, keeps in zip(outputs, kept, strict=True) if keeps])
        run.give_up()
    return run.model()


def noisy(theta, rng):
    return rng.normal(theta[:1])


def exact(observed):
    return 0.9 * observed, 0.9**0.5


@pytest.mark.parametrize(
    ("is_lost", "rounds"),
    [
        (lambda theta, x, rng: x[0] > 1.2, 1),
        (lambda theta, x, rng: x[0] > 1.2, 3),
        (lambda theta, x, rng: x[0] < -0.5, 1),
        (lambda theta, x, rng: x[0] > 1.2 or theta[0] < -3, 1),
    ],
    ids=["large", "in rounds", "small", "and by the parameters"],
)
def test_calls_that_are_lost_for_their_data_count_as_failed(is_lost, rounds, tmp_path):
    model = told(tmp_path, noisy, is_lost, observed=[0.3], rounds=rounds, simulations=1500)
    assert_moments(model.posterior(), *exact(0.3))
    assert model.record.failures == 0 < model.record.lost and "depend on the data" in model.record.notes[-1]


def test_large_catalogues_that_are_lost(tmp_path):
    def objects(theta, rng):
        return rng.normal(size=(rng.poisson(40 * np.exp(0.15 * theta[0])), 2))

    observed, grid = np.random.default_rng(0).normal(size=(44, 2)), np.linspace(-9, 9, 2001)
    model = told(tmp_path, objects, lambda theta, x, rng: len(x) > 48, observed=observed, rounds=1)
    density = stats.poisson.logpmf(44, 40 * np.exp(0.15 * grid)) + WIDE["a"].logpdf(grid)
    assert_moments(model.posterior(), *grid_moments(grid, density), width=0.15)


def by_the_parameter(theta, x, rng):
    return rng.random() < special.expit(1.7 * (theta[0] - 1))


def test_calls_that_are_lost_by_their_parameters_are_left_out(tmp_path):
    model = told(tmp_path, noisy, by_the_parameter, observed=[0.3], rounds=1)
    assert_moments(model.posterior(), *exact(0.3))
    assert "are left out" in model.record.notes[-1]


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta, rng: np.tanh(noisy(theta, rng)),
        lambda theta, rng: np.minimum(noisy(theta, rng), 1.5),
        lambda theta, rng: theta + rng.uniform(-1.7, 1.7),
    ],
    ids=["saturated", "clipped", "bounded noise"],
)
def test_data_that_end_by_themselves_are_no_sign_of_a_limit(simulator, tmp_path):
    assert "are left out" in told(tmp_path, simulator, by_the_parameter, estimator="gmm").record.notes[-1]


def test_the_user_may_say_what_lost_calls_are(tmp_path):
    def model(on_lost):
        return told(tmp_path, noisy, lambda theta, x, rng: x[0] > 1.2, observed=[0.8], rounds=1, on_lost=on_lost)

    ignoring, counting = model("ignore").posterior(), model("fail").posterior()
    assert_moments(counting, *exact(0.8))
    assert "lost calls" in flagged(ignoring.findings) and 'on_lost="fail"' in "".join(ignoring.warnings)
    values = next(finding.values for finding in ignoring.findings if finding.name == "lost calls")
    moved = float((ignoring.chain.mean() - counting.chain.mean()) / ignoring.chain.std())
    assert values["shift"] == pytest.approx(moved, abs=0.15)
    with pytest.raises(td.InputError, match="on_lost"):
        model("skip")


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_nuisance_that_decides_the_losses_is_still_averaged_over_its_prior(rounds, tmp_path):
    prior = td.Parameters({"a": stats.norm(), "offset": stats.norm()}, nuisances=["offset"])
    model = told(
        tmp_path,
        lambda theta, rng: rng.normal([theta.sum()], 0.5),
        lambda theta, x, rng: theta[1] > 0 and rng.random() < 0.8,
        prior,
        observed=[0.9],
        rounds=rounds,
    )
    assert_moments(model.posterior(), 0.9 / 2.25, (1.25 / 2.25) ** 0.5)
