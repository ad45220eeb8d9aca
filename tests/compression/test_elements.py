"""Elements, their contexts, and the numerics of their density."""

import numpy as np
import pytest
import torch
from cases import read
from scipy import stats

from torchdelfi.compression.elements.density import Logistics
from torchdelfi.compression.elements.score import is_plain
from torchdelfi.features.arrangement import MOST_ELEMENTS
from torchdelfi.features.elements import Elements
from torchdelfi.features.marginals import Marginals
from torchdelfi.stats.soap import Soap

THETA = np.random.default_rng(0).normal(size=(40, 1))


def elements_of(make):
    rng = np.random.default_rng(1)
    task = read(THETA, [make(theta, rng) for theta in THETA])
    (arrangement,) = task.arrangements
    return Elements.of(arrangement, task.x, task.points), task.x


def scores(sample, values, keeps_lines=False):
    marginals = Marginals.of([torch.tensor(np.sort(sample)).double()], [keeps_lines])
    return (ends.flatten().numpy() for ends in marginals(torch.tensor(values).double()[None, None]))


def test_normal_scores_of_skewed_values_and_of_counts():
    z = np.linspace(-2.5, 2.5, 11)
    low, high = scores(stats.lognorm(2).rvs(100_000, 0), np.exp(2 * z), keeps_lines=True)
    np.testing.assert_allclose([low, high], [z, z], atol=0.03)
    low, high = scores(stats.poisson(2).rvs(100_000, 0), np.arange(5.0), keeps_lines=True)
    np.testing.assert_allclose(high, stats.norm.ppf(stats.poisson(2).cdf(range(5))), atol=0.07)
    np.testing.assert_allclose(low[1:], high[:-1], atol=1e-6)


def test_a_symmetric_grid_keeps_its_lines_straight_and_still_tells_its_outliers_apart():
    low, _ = scores(stats.cauchy.rvs(size=100_000, random_state=0), [-4.0, -2, 0, 2, 4, 30, 300], keeps_lines=True)
    assert np.ptp(np.diff(low[:5])) < 1e-5 and low[4] < low[5] < low[6] < 4


def test_the_mixture_gives_the_probability_of_an_interval():
    weights, centres, scales = np.array([0.3, 0.7]), np.array([-1.0, 2.0]), np.array([0.2, 1.5])
    values, half = np.array([-40.0, -1.1, 0.3, 5.0]), np.array([[0.5], [1e-5]])
    parts = stats.logistic(centres[:, None, None], scales[:, None, None])
    expected = np.tensordot(weights, parts.cdf(values + half) - parts.cdf(values - half), 1)
    fields = np.log(weights)[:, None], (values - centres[:, None]) / scales[:, None], half[:, None] / scales[:, None]
    mixture = Logistics(*(torch.tensor(np.broadcast_to(field, (2, 2, 4))) for field in fields))
    np.testing.assert_allclose(mixture.log_prob(), np.log(expected), rtol=1e-6)
    np.testing.assert_allclose(mixture.cdf()[0], weights @ parts.cdf(values)[:, 0])


KINDS = {
    "series": lambda theta, rng: rng.normal(size=60),
    "channels": lambda theta, rng: rng.normal(size=(2, 60)).cumsum(1),
    "map": lambda theta, rng: rng.normal(size=(9, 12)),
    "cube": lambda theta, rng: rng.normal(size=(8, 8, 9)),
    "catalogue": lambda theta, rng: rng.normal(size=(rng.poisson(40), 3)),
    "events": lambda theta, rng: np.c_[rng.normal(size=(n := rng.poisson(40))), rng.gamma(3, 0.01, n).cumsum()],
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_context_has_earlier_elements_and_no_others(kind):
    elements, rows = elements_of(KINDS[kind])
    columns, changed = elements.arrangement.columns.flatten(1), rows[:1].clone()
    channel, site = len(columns) // 2, 25
    changed[0, columns[channel, site]] += 0.003 if channel == elements.arrangement.time else 1.0
    before, after = elements(rows[:1]), elements(changed)
    sites = torch.arange(len(before)) % (len(before) // len(columns)) + (kind == "events")
    is_later = (sites > site) | ((sites == site) & (before.channel > channel))
    moved = (before.context - after.context).abs().amax(1) > 1e-4
    assert moved[is_later].any() and not moved[~is_later].any()
    assert moved[sites > site].any() == (kind != "catalogue")


@pytest.mark.parametrize("length", [lambda rng: 50, lambda rng: rng.poisson(50)])
def test_event_times_become_gaps(length):
    """Their gaps are not exponential, or they would be no more than independent objects that were sorted."""
    elements, rows = elements_of(lambda theta, rng: rng.gamma(2, size=length(rng)).cumsum())
    gaps, filled = elements.arrangement.values(rows)
    assert stats.kstest(gaps[:, 0][filled], stats.gamma(2).cdf).pvalue > 0.01


def test_evenly_spaced_readings_of_any_number_keep_their_order():
    elements, _ = elements_of(lambda theta, rng: np.c_[np.arange(n := rng.poisson(50)), rng.normal(size=n)])
    assert len(elements.varies) == 1 and len(elements.offsets) > 10


def test_a_sorted_label_is_no_time_and_shuffled_events_are_sorted():
    assert elements_of(lambda theta, rng: np.sort(rng.integers(3, size=rng.poisson(50))))[0].arrangement.time is None
    rng = np.random.default_rng(0)
    events = [np.sort(rng.random(rng.poisson(30))) for _ in THETA]
    rows = read(THETA, [*events[:-1], rng.permutation(events[0])]).x
    np.testing.assert_allclose(rows[-1], rows[0], atol=1e-12)


def test_error_bars_come_before_the_values_that_they_blur_also_from_another_part():
    def measured(theta, rng):
        error = np.exp(rng.normal(size=50))
        return {"flux": rng.normal(theta, error), "error": error}

    elements, rows = elements_of(measured)
    values = elements.arrangement.values(rows)[0]
    assert values.shape[1:] == (2, 50) and (values[:, 0] > 0).all() and not (values[:, 1] > 0).all()


def test_a_long_catalogue_gives_a_bounded_sample_from_all_along_it():
    def two_kinds(theta, rng):
        return np.c_[rng.normal(size=(n := rng.poisson(6000))), np.arange(n) > n / 2]

    elements, rows = elements_of(two_kinds)
    values, filled = elements.arrangement.values(rows)
    assert values[0].numel() == MOST_ELEMENTS and filled.all() and not elements.arrangement.is_whole
    assert float(values.mean((0, 2)).max()) == pytest.approx(0.5, abs=0.01)


def test_masked_pixels_are_no_elements():
    seen = np.arange(100).reshape(10, 10) % 7 > 0
    elements, rows = elements_of(lambda theta, rng: rng.normal(size=(10, 10)) * seen)
    assert elements(rows[:1]).place.tolist() == np.flatnonzero(seen).tolist()


@pytest.mark.parametrize(
    ("noise", "is_gaussian"),
    [
        (lambda theta, z: z, True),
        (lambda theta, z: z.cumsum(1) / 5 + z, True),
        (lambda theta, z: z * np.exp(0.05 * theta[:, :1]), False),
        (lambda theta, z: z + 0.1 * theta[:, :1] * np.roll(z, 1, 1), False),
        (lambda theta, z: stats.norm.cdf(z), False),
        (lambda theta, z: z + 0.1 * z**2, False),
    ],
)
def test_plain_noise_is_told_from_other(noise, is_gaussian):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(300, 6))
    values = theta**2 @ rng.normal(size=(6, 500)) + noise(theta, rng.normal(size=(300, 500)))
    assert is_plain(torch.tensor(values), torch.tensor(theta)) == is_gaussian


def test_soap_solves_a_regression_that_is_too_ill_conditioned_for_adam():
    generator = torch.Generator().manual_seed(0)
    turn = torch.linalg.qr(torch.randn(8, 8, generator=generator)).Q
    x = turn @ (torch.logspace(0, -2, 8)[:, None] * torch.randn(8, 500, generator=generator))
    truth = torch.randn(1, 3, 8, generator=generator)
    ours, theirs = Soap(torch.zeros(1, 3, 8)), torch.zeros(1, 3, 8)
    adam = torch.optim.Adam([theirs], maximize=True)
    for step in range(300):
        adam.param_groups[0]["lr"] = rate = 0.1 * (1 - step / 300)
        ours.step((truth - ours.weights) @ x @ x.T, rate)
        theirs.grad = (truth - theirs) @ x @ x.T
        adam.step()
    assert (ours.weights - truth).abs().max() < 0.02 and (theirs - truth).abs().max() > 0.2
