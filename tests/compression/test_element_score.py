"""The score of a learned likelihood of elements, against exact likelihoods."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from cases import assert_moments, grid_moments, read
from scipy import special, stats

import torchdelfi as td
from torchdelfi.compression.candidates.feature_selection import with_selection
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.compression.compressor import through
from torchdelfi.compression.elements import training
from torchdelfi.compression.elements.score import ElementScore
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.features.elements import Elements

pytestmark = pytest.mark.slow


def stars(theta, rng):
    """A velocity with its error bar, a flag whose chance the second parameter sets, and an idle column."""
    error = np.exp(rng.uniform(-3, 1, count := rng.poisson(40)))
    flag = rng.random(count) < special.expit(theta[1] * np.sign(error - 0.4))
    return np.c_[rng.normal(0.1 * theta[0], error), flag, error, rng.normal(size=count)]


def fitted(simulator, size=500, parameters=1, folds=8):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(size, parameters))
    data = [simulator(point, rng) for point in theta]
    task = with_selection(read(theta, data))
    with torch.no_grad():
        return ElementScore.of(task, linear_score(task, 3), folds), data


def information(score, summaries):
    return float(score.task.information(torch.as_tensor(summaries).reshape(len(score.task), -1)).mean())


@pytest.fixture(scope="module")
def of_stars():
    return fitted(stars, parameters=2)


def test_error_bars_and_a_discrete_column_give_nearly_the_sufficient_statistics(of_stars):
    score, data = of_stars
    exact = [
        [np.average(v, weights=e**-2), np.mean((f - 0.5) * np.sign(e - 0.4))] for v, f, e, _ in map(np.transpose, data)
    ]
    assert information(score, score.estimates) > information(score, np.array(exact)) - 0.15
    assert information(score, score.estimates) > information(score, score.start.summaries) + 0.15


def test_a_column_that_tells_nothing_is_only_context(of_stars):
    (density,) = of_stars[0].fit.densities
    columns = (density.elements.arrangement.columns[:, 0] - 1) // density.elements.varies.shape[1]
    assert {0, 1} <= set(columns[density.scored].tolist()) and not density.scored.all()


def test_new_data_get_summaries_like_those_of_the_simulations(of_stars):
    score, data = of_stars
    fit, rng, theta = score.completed(score.on_trial()), np.random.default_rng(1), score.task.theta.numpy()
    rows = read(np.vstack([theta, theta]), [*data, *(stars(point, rng) for point in theta)]).x[len(theta) :]
    new, own = (each[:, :2] - score.task.points for each in (through(fit.stages, rows), fit.summaries))
    np.testing.assert_allclose(new.std(0), own.std(0), rtol=0.1)
    assert ((new.mean(0) - own.mean(0)).abs() < 0.2 * own.std(0)).all()


def test_the_search_converges_from_a_poor_start_and_survives_failed_and_empty_catalogues(of_stars):
    score, rows = of_stars[0], of_stars[0].task.x[:100].clone()
    near, far = (score.fit.search(rows, k * score.start.summaries[:100])[:, :2] for k in (1, -1))
    assert (near - far).abs().quantile(0.9) < 0.05
    rows[0], rows[1, score.fit.densities[0].elements.arrangement.count] = torch.nan, 0
    outputs = score.fit(rows)
    assert outputs[0, :2].isnan().all() and outputs[1, :2].abs().max() < 1e-6 and outputs[1:].isfinite().all()


def test_a_member_learns_nothing_of_its_own_fold_or_of_the_groups_in_it(of_stars):
    task = replace(of_stars[0].task, groups=torch.arange(500) // 5)
    is_mixed, order = task.groups % 8 == 0, torch.arange(500)  # some of the first fold
    order[is_mixed] = order[is_mixed].roll(1)
    elements = Elements.of(task.arrangements[0], task.x, task.points)
    first, second = (
        training.fit_density(elements, each, task.groups % 2, 100, Random(0, CPU))[0]
        for each in (task, replace(task, theta=task.theta[order]))
    )
    differences = (first.layers[0] - second.layers[0]).abs().amax((1, 2))
    assert differences[0] < 0.01 * differences[1]
    assert (ElementScore.of(task, of_stars[0].start, 2).fold.view(-1, 5).diff() == 0).all()


def test_the_sample_of_elements_is_bounded(of_stars, monkeypatch):
    monkeypatch.setattr(training, "_MOST_VALUES", 50_000)
    table = training._sample(of_stars[0].fit.densities[0].elements, of_stars[0].task.x, Random(0, CPU))
    assert table.context.numel() == pytest.approx(50_000, rel=0.1) and len(table.simulation.unique()) > 490


def test_a_large_suite_is_sampled_from_every_fold(of_stars, monkeypatch):
    monkeypatch.setattr(training, "_MOST_SIMULATIONS", 250)
    assert len(ElementScore.of(of_stars[0].task, of_stars[0].start, 4).fit.densities[0].trend) == 4


def test_the_memory_of_events_is_read():
    """After a short gap comes a short one, or a long one; the gaps themselves are always exponential."""

    def events(theta, rng):
        z, memory = rng.normal(size=rng.poisson(60)), 0.7 * np.tanh(theta[0])
        for i in range(1, len(z)):
            z[i] = memory * z[i - 1] + np.sqrt(1 - memory**2) * z[i]
        return -np.log(special.ndtr(z)).cumsum()

    score, data = fitted(events, 300)
    exact = [np.corrcoef(z[1:], z[:-1])[0, 1] for z in (special.ndtri(np.exp(-np.diff(times))) for times in data)]
    assert information(score, score.estimates) > information(score, np.array(exact)) - 0.15
    assert information(score, score.start.summaries) < 0.4 and not score.has_edge


def test_the_texture_of_a_map_is_read():
    """Its power spectrum is white: a pixel's size, and not its sign, follows the pixel above."""

    def texture(theta, rng):
        z = rng.normal(size=(12, 12))
        for row in range(1, 12):
            z[row] *= np.exp(0.3 * theta[0] * np.tanh(z[row - 1]))
        return z

    score, data = fitted(texture, 300)
    grid, maps = np.linspace(-4, 4, 81)[:, None, None, None], np.array(data)
    log_posterior = stats.norm.logpdf(maps[:, 1:], 0, np.exp(0.3 * grid * np.tanh(maps[:, :-1]))).sum((2, 3))
    exact = grid.ravel() @ special.softmax(log_posterior - grid[..., 0, 0] ** 2 / 2, 0)
    assert information(score, score.estimates) > information(score, exact) - 0.15


def test_plain_noise_and_idle_catalogues_get_no_likelihood_of_elements():
    assert fitted(lambda theta, rng: rng.normal(theta, 1, 50), 300)[0] is None
    assert fitted(lambda theta, rng: rng.normal(size=rng.poisson(50 + 10 * np.tanh(theta[0]))), 300, folds=3)[0] is None


def test_a_dict_in_rounds_and_from_its_checkpoint(tmp_path):
    """Cauchy noise about a level, beside a part that alone tells of the second parameter."""

    def simulator(theta, rng):
        return {"readings": theta[0] + rng.standard_cauchy(rng.poisson(40)), "other": rng.normal(theta[1], 0.2)}

    observed, grid = simulator([1.0, -0.5], np.random.default_rng(0)), np.linspace(-3, 3, 2001)
    model = td.train(simulator, {name: stats.uniform(-3, 6) for name in "ab"}, 700, observed=observed, rounds=2)
    mean, std = grid_moments(grid, stats.cauchy.logpdf(observed["readings"] - grid[:, None]).sum(1))
    assert_moments(model.posterior(), [mean, observed["other"]], [std, 0.2], shift=0.5, width=0.2)
    model.save(tmp_path / "model")
    other = simulator([0.9, -0.4], np.random.default_rng(1))
    np.testing.assert_allclose(td.load(tmp_path / "model").compressor(other), model.compressor(other))
    assert "likelihood of its elements" in model.compressor.description


@pytest.mark.parametrize("noise", [stats.uniform(), stats.expon()], ids=["two edges", "one edge"])
def test_a_hard_edge_of_data_that_must_be_compressed_is_warned_of(noise):
    rng = np.random.default_rng(0)
    theta = rng.uniform(0, 1, (500, 1))
    model = td.fit(theta, theta + noise.rvs((500, 240), rng), {"level": stats.uniform()})
    with pytest.warns(td.DelfiWarning, match="hard edge"):
        model.posterior(0.5 + noise.rvs(240, rng))
