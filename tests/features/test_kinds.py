"""Maps, catalogues and curves, read with no hint or with one."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from benchmarks.black_boxes import BLACK_BOXES, gaussian_field
from cases import PRIOR, assert_moments, draws, exact, flagged
from released import Counted
from scipy import ndimage, stats
from torch import nn

import torchdelfi as td
from torchdelfi.checks.measures import nats_lost
from torchdelfi.data.reading import many_simulations
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.field import Field
from torchdelfi.stats.covariance import SparseWhitening

pytestmark = pytest.mark.slow

FIELD = gaussian_field(16, 16)


def simulated(box, size, seed=0):
    theta, rng = box.prior.sample((size,), seed=seed).numpy(), np.random.default_rng(seed)
    return theta, [box.simulator(point, rng) for point in theta]


def lost(model, box, seed):
    observed = box.observation(seed)
    return nats_lost(model.posterior(observed).survey, box.exact(observed, 2000))


def smooth(rng, *shape, axes):
    return ndimage.gaussian_filter(rng.normal(size=shape), 1.0, axes=axes)


@pytest.mark.parametrize(
    ("make", "kind", "axes"),
    [
        (lambda rng: rng.normal(size=15), "a vector", None),
        (lambda rng: smooth(rng, 64, axes=0), "a series", (0,)),
        (lambda rng: smooth(rng, 3, 64, axes=1), "a series", (1,)),
        (lambda rng: smooth(rng, 16, 24, axes=(0, 1)), "a map of 2 axes", (0, 1)),
        (lambda rng: smooth(rng, 16, 16, 3, axes=(0, 1)), "a map of 2 axes", (0, 1)),
        (lambda rng: smooth(rng, 10, 32, 32, axes=(1, 2)), "a map of 2 axes", (1, 2)),
        (lambda rng: smooth(rng, 8, 12, 12, axes=(0, 1, 2)), "a map of 3 axes", (0, 1, 2)),
        (lambda rng: np.tril(smooth(rng, 16, 16, axes=(0, 1))), "a map of 2 axes with a mask", (0, 1)),
        (lambda rng: rng.poisson(0.02, (16, 16)), "a map of 2 axes", (0, 1)),
        (lambda rng: rng.normal(size=(200, 10)), "a catalogue", None),
        (lambda rng: rng.normal(size=rng.poisson(30)), "a catalogue", None),
    ],
)
def test_the_kind_is_found(make, kind, axes):
    rng = np.random.default_rng(0)
    reader = ByPart.of(many_simulations([make(rng) for _ in range(32)], "the data")).readings[0].reader
    assert (reader.kind, getattr(reader, "axes", None)) == (kind, axes)


@pytest.mark.parametrize(("axis", "is_catalogue"), [(1, True), (0, False)])
def test_a_nearly_square_table_is_also_a_catalogue_if_its_rows_show_no_order(axis, is_catalogue):
    rng = np.random.default_rng(0)
    readings = ByPart.of(many_simulations([smooth(rng, 24, 10, axes=axis) for _ in range(32)], "the data")).readings
    assert [each.reader.kind for each in readings] == ["a map of 2 axes", *["a catalogue"] * is_catalogue]


def test_lists_of_one_length_are_one_catalogue_and_idle_columns_stand_apart():
    def columns(rng):
        mass = 1e14 * rng.pareto(2, rng.poisson(200))
        return {"mass": mass, "idle": rng.random(len(mass)), "light": np.log(mass) + rng.normal(size=len(mass))}

    rng = np.random.default_rng(0)
    (reading,) = ByPart.of(many_simulations([columns(rng) for _ in range(32)], "the data")).readings
    assert [cells.columns for cells in reading.reader.cells] == [(0, 2), (1,)]


@pytest.mark.parametrize(("shape", "periodic"), [((12, 20), True), ((12, 20), False), ((50,), True), ((8, 9, 7), True)])
def test_white_noise_has_its_variance_in_every_band(shape, periodic):
    maps = np.random.default_rng(0).normal(0, 3, (2000, *shape))
    powers = np.exp(Field(tuple(range(len(shape))), periodic)(maps)["band powers"])
    np.testing.assert_allclose(powers.mean(0), 9, rtol=0.06)


def test_a_catalogues_features_ignore_its_order():
    data = many_simulations(simulated(BLACK_BOXES["clusters"], 32)[1], "the data")
    features, objects = ByPart.of(data), data.simulation(0)
    forward, backward = features(many_simulations([objects, objects[::-1], objects[1:]], "the data"))[:2]
    torch.testing.assert_close(forward, backward)


def test_correlated_noise_is_whitened_from_fewer_rows_than_features():
    covariance = torch.from_numpy(0.9 ** np.abs(np.subtract.outer(range(300), range(300))))
    rows = torch.from_numpy(np.random.default_rng(0).multivariate_normal(np.zeros(300), covariance.numpy(), 200))
    weights = SparseWhitening.of(rows, rows.square().mean(0).sqrt(), 200).weights(torch.eye(300).double())
    values = torch.linalg.eigvalsh(weights.T @ covariance @ weights)
    assert 0.4 < values.min() < values.max() < 2.5  # from 0.05 to 19 before


@pytest.fixture(scope="module")
def of_maps():
    return td.fit(*simulated(FIELD, 400), FIELD.prior)


def test_a_map_needs_no_hint(of_maps, tmp_path):
    of_maps.save(tmp_path / "model")
    assert np.median([lost(td.load(tmp_path / "model"), FIELD, seed) for seed in range(3)]) < 0.2
    assert "the data as a map of 2 axes (band powers" in repr(of_maps)
    findings = {finding.name: finding.passed for finding in td.check(of_maps, *simulated(FIELD, 100, 1))}
    assert findings["calibration"] and findings["coverage"]


@pytest.mark.parametrize("fault", ["none", "skewed", "striped", "a hot pixel"])
def test_a_map_unlike_the_simulations_is_flagged(fault, of_maps):
    observed, (y, x) = FIELD.observation(0), np.mgrid[:16, :16]
    changed = {
        "none": observed,
        "skewed": np.exp(observed) - np.exp(observed).mean(),
        "striped": observed + (-1.0) ** y,
        "a hot pixel": observed + 12 * (x == 3) * (y == 5),
    }
    assert ("fit to the raw data" in flagged(of_maps.posterior(changed[fault]).findings)) == (fault != "none")


def test_a_catalogue_needs_no_hint_and_a_wrong_one_is_flagged(tmp_path):
    box = BLACK_BOXES["clusters"]
    td.fit(*simulated(box, 500), box.prior).save(tmp_path / "model")
    model, observed = td.load(tmp_path / "model"), box.observation(0)
    assert np.median([lost(model, box, seed) for seed in range(3)]) < 0.6  # the prior loses about 3
    assert "moments of (column 1, column 2)" in repr(model)
    assert "fit to the raw data" not in flagged(model.posterior(observed).findings)
    assert "fit to the raw data" in flagged(model.posterior(observed * [1, 1, 1, 1.5, 1]).findings)


def test_a_suite_that_is_far_from_linear_gets_each_simulations_best_fit(tmp_path):
    time, grid = np.linspace(0, 1, 60), np.linspace(3, 9, 6001)
    rng = np.random.default_rng(0)
    theta, truths = rng.uniform(3, 9, 300), rng.uniform(3.5, 8.5, 20)

    def wave(frequency):
        return np.sin(2 * np.pi * frequency[:, None] * time)

    td.fit(theta, rng.normal(wave(theta), 0.4), {"frequency": stats.uniform(3, 6)}).save(tmp_path / "model")
    model, errors, ratios = td.load(tmp_path / "model"), [], []
    for truth, observed in zip(truths, rng.normal(wave(truths), 0.4), strict=True):
        weights = stats.norm.pdf(observed, wave(grid), 0.4).prod(1)
        samples = model.posterior(observed).survey.numpy()
        errors.append((samples.mean() - truth) / samples.std())
        ratios.append(samples.std() / np.cov(grid, aweights=weights, ddof=0) ** 0.5)
    assert "best fit" in repr(model)
    assert 0.9 < np.median(ratios) < 1.3  # the prior is 90 times as wide as the exact posterior
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_a_suite_that_curves_moderately_comes_near_the_fisher_forecast():
    time, rng, noise = np.linspace(0, 1, 80), np.random.default_rng(1), 0.4
    prior = {"amplitude": stats.uniform(1, 2), "frequency": stats.uniform(1.5, 2), "decay": stats.uniform(0.5, 2.5)}
    theta = rng.uniform([1, 1.5, 0.5], [3, 3.5, 3], (400, 3))
    truths = rng.uniform([1.5, 1.8, 1], [2.5, 3.2, 2.2], (40, 3))

    def wave(points):
        amplitude, frequency, decay = points.T[..., None]
        return amplitude * np.exp(-decay * time) * np.sin(2 * np.pi * frequency * time)

    model = td.fit(theta, rng.normal(wave(theta), noise), prior)
    samples = model.posteriors(rng.normal(wave(truths), noise)).sample((2000,)).numpy()
    slopes = np.stack([(wave(truths + step) - wave(truths)) / 1e-6 for step in 1e-6 * np.eye(3)], 1)
    covariances = np.stack([np.cov(each.T) for each in samples])
    lost = 0.5 * np.linalg.slogdet(covariances @ slopes @ slopes.transpose(0, 2, 1) / noise**2)[1]
    assert 0 < np.median(lost) < 0.6  # one linear score loses 0.8


def test_a_simulator_that_ignores_its_seed_is_served():
    matrix = np.random.default_rng(0).normal(size=(120, 2))
    noise = iter(np.random.default_rng(1).normal(0, 2, (400, 120)))
    observed = draws(1, 5, matrix, 2.0)[1][0]
    model = td.train(lambda theta: matrix @ theta + next(noise), PRIOR, 400, observed=observed, rounds=1)
    assert_moments(model.posterior(), *exact(observed, matrix, 2.0), shift=0.6)


def test_too_few_simulations_for_the_features_blame_the_compressor():
    matrix = 0.25 * np.random.default_rng(0).normal(size=(500, 2))
    posterior = td.fit(*draws(60, 0, matrix, 1.0), PRIOR).posterior(draws(1, 1, matrix, 1.0)[1][0])
    assert any("most of all from the fit of the compressor" in warning for warning in posterior.warnings)


@pytest.mark.parametrize(
    "simulator",
    [
        lambda theta, rng: rng.normal(2 * theta[0], 1, (rng.poisson(3), 1)),
        lambda theta, rng: np.c_[rng.integers(0, 2, 30), np.ones(30), rng.normal(theta[0], 1, 30)],
        lambda theta, rng: rng.normal(size=(8, 8)) + 1j * rng.normal(theta[0], 1, (8, 8)),
        lambda theta, rng: rng.poisson(0.2 * np.exp(theta[0]), (8, 8)),
        lambda theta, rng: 1e-30 * rng.normal(0, np.exp(0.5 * theta[0]), (8, 8)),
    ],
    ids=["catalogues that may be empty", "flags", "a complex map", "sparse counts", "tiny units"],
)
def test_odd_data_give_a_summary_that_follows_the_parameter(simulator):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(200, 1))
    data = [simulator(point, rng) for point in theta]
    summaries = td.fit(theta[:100], data[:100], {"a": stats.norm()}).compressor(data[100:])
    assert abs(stats.spearmanr(theta[100:, 0], summaries[:, 0]).statistic) > 0.75


def test_a_posterior_in_a_tiny_part_of_a_wavy_prior_has_no_distant_mode():
    time, grid = np.linspace(0, 1, 30), np.linspace(2.49, 2.51, 2001)
    observed = np.random.default_rng(0).normal(np.sin(2 * np.pi * 2.5 * time), 0.01)
    weights = stats.norm.pdf(observed, np.sin(2 * np.pi * grid[:, None] * time), 0.01).prod(1)

    def simulator(theta, rng):
        return rng.normal(np.sin(2 * np.pi * theta[0] * time), 0.01)

    posterior = td.train(simulator, {"frequency": stats.uniform(1, 5)}, 400, observed=observed).posterior()
    assert_moments(
        posterior, np.average(grid, weights=weights), np.cov(grid, aweights=weights) ** 0.5, shift=0.8, width=0.3
    )


def probes(theta, rng):
    return {
        "map": rng.normal(0, np.exp(0.2 * theta[0]), (2, 6, 6)),
        "objects": pd.DataFrame({"x": rng.normal(theta[1], 2, rng.poisson(40))}),
        "idle": rng.normal(size=50),
    }


def first_value(values):
    return values[0]


SAID = {"map": td.Map(axes=2), "objects": td.Catalogue(), "idle": first_value}


def test_each_part_is_read_as_the_user_says(tmp_path):
    observed = probes([0.0, 0.5], np.random.default_rng(0))
    td.train(probes, PRIOR, 400, compressor=SAID).save(tmp_path / "model")
    with pytest.raises(td.InputError, match="first_value"):
        td.load(tmp_path / "model").posterior(observed)
    model = td.load(tmp_path / "model", compressor=SAID)
    assert "map as a map of 2 axes" in repr(model) and "objects as a catalogue" in repr(model)
    x, found = observed["objects"]["x"], model.posterior(observed).constraints()["b"]
    std = (1 + len(x) / 4) ** -0.5
    assert abs(found["mean"] - x.sum() / 4 * std**2) < 0.6 * std and found["std"] == pytest.approx(std, rel=0.2)


@pytest.mark.parametrize(
    ("compressor", "message"),
    [
        ({"mpa": td.Map()}, "one part named 'mpa'"),
        ({"idle": td.Map(axes=2)}, r"does not fit data of shape \(50,\)"),
        ({"map": td.Catalogue()}, r"\(objects, columns\), got \(2, 6, 6\)"),
        ({"map": 3}, "must be td.Map, td.Sphere, td.Catalogue, a function"),
        (({"map": td.Map()}, "score"), "must be auto, linear, neural or none"),
    ],
)
def test_a_wrong_declaration_is_refused_at_the_first_simulation(compressor, message):
    with pytest.raises(td.InputError, match=message):
        td.train(simulator := Counted(probes), PRIOR, compressor=compressor)
    assert simulator.calls <= 1


def test_a_config_says_the_kinds(cli):
    Path("own.py").write_text(
        "def simulate(theta, rng):\n"
        "    return {'image': rng.normal(0, theta[0], (6, 6)), 'events': rng.normal(size=20), 'rest': [1, 2]}\n"
        "def first(values):\n"
        "    return values[0]\n"
    )
    rng = np.random.default_rng(0)
    np.savez("observed.npz", image=rng.normal(size=(6, 6)), events=rng.normal(size=20), rest=[1, 2])
    Path("config.yaml").write_text(
        "simulator: own.py:simulate\nobserved: observed.npz\nprior: {sigma: {uniform: [0.5, 2]}}\n"
        "compressor: {image: {kind: map, axes: 2}, events: catalogue, rest: 'own.py:first'}\n"
    )
    assert "image as a map of 2 axes" in cli("train", "config.yaml", "--simulations", 80, "--rounds", 1, "--out", "run")
    cli("train", "run/config.yaml", "--out", "run")


def test_workers_compute_the_features_and_a_store_may_keep_those_alone(tmp_path):
    def where_it_runs(values):
        (tmp_path / str(os.getpid())).touch()
        return values[0]

    options = {"compressor": SAID | {"idle": where_it_runs}}
    serial = td.train(probes, PRIOR, 150, **options)
    td.train(probes, PRIOR, 50, store=tmp_path / "raw", **options)  # so the features are known from the start
    in_workers = td.train(probes, PRIOR, 150, workers=2, store=tmp_path / "raw", **options)
    assert len(list(tmp_path.glob("[0-9]*"))) > 1
    torch.testing.assert_close(in_workers.training.x, serial.training.x)
    assert all(simulation is not None for simulation in td.Store(tmp_path / "raw").read()["data"])

    store = td.Store(tmp_path / "features", raw=False)
    with ThreadPoolExecutor(2) as pool:
        first = td.train(lambda theta, rng: rng.normal(theta[0], 1, 30), PRIOR, 640, executor=pool, store=store)
    assert store.read()["data"][-1].isnan().all()
    unchecked = td.Store(store.path, raw=False, verify=False)
    assert torch.equal(td.train(lambda theta: 1 // 0, PRIOR, 640, store=unchecked).training.x, first.training.x)
    with pytest.raises(td.StoreError, match="another compressor"):
        td.train(lambda theta: 1 // 0, PRIOR, 640, store=unchecked, compressor=td.Catalogue())


def test_a_table_of_objects_may_fall_short_long_after_the_first_simulations():
    model = td.train(lambda theta, rng: rng.normal(theta, 3, (40 - (theta[0] > 2), 2)), PRIOR, 400)
    assert "any number of rows" in repr(model) and model.record.failures == 0
    assert model.posterior(np.random.default_rng(0).normal(0, 3, (39, 2))).constraints()["a"]["std"] < 0.55


def network():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Flatten(), nn.Linear(24, 200), nn.Tanh(), nn.Linear(200, 4))


@pytest.mark.parametrize("unit", [1.0, 1e-9])
def test_a_users_network_is_trained_and_saved_and_passes_on_no_overfitting(unit, tmp_path):
    matrix, module = np.random.default_rng(0).normal(size=(24, 2)), network()
    theta, data = draws(600, 0, matrix, 2.0)
    td.fit(theta, unit * data.reshape(-1, 4, 6), PRIOR, compressor=module).save(tmp_path / "model")
    assert torch.equal(module[1].weight, network()[1].weight)  # a copy is trained
    with pytest.raises(td.InputError, match="module of the same design"):
        td.load(tmp_path / "model").posterior(unit * data[0].reshape(4, 6))
    with pytest.raises(td.InputError, match="not of the design"):
        td.load(tmp_path / "model", compressor=nn.Linear(24, 4))
    model = td.load(tmp_path / "model", compressor=network())
    theta, data = draws(200, 1, matrix, 2.0)
    assert not flagged(td.check(model, theta, unit * data)) & {"calibration", "coverage"}
    widths = model.posterior(unit * data[0].reshape(4, 6)).survey.std(0).numpy() / exact(data[0], matrix, 2.0)[1]
    assert (widths > 0.9).all() and (widths < 1.35).all()  # the prior is 2.5 times as wide


def test_a_frozen_network_is_a_function_and_one_that_does_not_fit_is_refused():
    frozen = nn.Linear(3, 2).requires_grad_(False)
    assert td.fit(*draws(60), PRIOR, compressor=frozen).compressor.description == "the function Linear"
    with pytest.raises(td.InputError, match="cannot take a batch of simulations"):
        td.train(simulator := Counted(lambda theta, rng: rng.normal(size=5)), PRIOR, compressor=network())
    assert simulator.calls == 1
