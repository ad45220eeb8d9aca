"""Known quantities and gaps, against closed forms."""

import json
from dataclasses import replace
from pathlib import Path

import cobaya
import numpy as np
import pandas as pd
import pytest
from cases import assert_moments, flagged, grid_moments
from scipy import special, stats

import torchdelfi as td
from torchdelfi.checks.known import binned_finding
from torchdelfi.model.external import ExternalLikelihood, require_independent_checkpoints

pytestmark = pytest.mark.slow

PRIOR = {"mu": stats.norm()}
GRID = np.linspace(-5, 5, 4001)


def measurement(theta, rng):
    error = 0.05 * 20 ** rng.random() * rng.uniform(0.8, 1.2, 3)
    return {"value": rng.normal(theta[0], error), "error": error}


def seen(level, centre=0.5):
    return {"value": centre + level * np.array([0.5, -1.0, 0.8]), "error": level * np.array([0.9, 1.0, 1.1])}


def exact(*observations):
    values, errors = (np.concatenate([each[key] for each in observations]) for key in ("value", "error"))
    values, errors = values[np.isfinite(values)], errors[np.isfinite(values)]
    precision = 1 + (errors**-2).sum()
    evidence = stats.multivariate_normal(cov=1 + np.diag(errors**2)).logpdf(values)
    return (values / errors**2).sum() / precision, precision**-0.5, evidence


def suite(size, simulator=measurement, seed=0):
    rng = np.random.default_rng(seed)
    theta = rng.normal(size=(size, 1))
    return theta, [simulator(row, rng) for row in theta]


@pytest.fixture(scope="module")
def known():
    return td.train(measurement, PRIOR, 2000, given=["error"])


@pytest.mark.parametrize("level", [0.06, 0.25, 0.9])
def test_the_posterior_and_the_evidence_are_conditional_at_every_depth(known, level):
    posterior = known.posterior(seen(level))
    assert_moments(posterior, *exact(seen(level)))
    assert posterior.log_evidence.value == pytest.approx(exact(seen(level))[2], abs=0.2)
    assert posterior.warnings == [] and "given" in repr(known)


def test_trials_and_experiments_each_have_their_own_errors(known):
    observations = seen(0.1), seen(0.8, 1.5), seen(0.3, 0.2)
    assert_moments(known.posterior(list(observations), independent=True), *exact(*observations))
    assert_moments(td.joint([known.posterior(each) for each in observations]), *exact(*observations))


def test_a_checkpoint_in_cobaya(tmp_path):
    td.fit(*suite(1000), PRIOR, observed=seen(0.1), given="error").save(tmp_path / "model")
    entry = {"class": "torchdelfi.cobaya.Likelihood", "checkpoint": str(tmp_path / "model")}
    model = cobaya.get_model({"likelihood": {"ours": entry}, "params": {"mu": {"prior": {"min": -1, "max": 1}}}})
    for mu in (0.45, 0.55):
        wanted = stats.norm.logpdf(seen(0.1)["value"], mu, seen(0.1)["error"]).sum()
        assert model.loglike({"mu": mu})[0] == pytest.approx(wanted, abs=0.3)


def test_rounds_and_ask_and_tell(tmp_path):
    run = td.Run(tmp_path, PRIOR, 600, observed=seen(0.1), rounds=2, given=["error"])
    for _ in range(2):
        batch = run.ask()
        run.tell(
            batch.ids,
            [
                measurement(row, np.random.default_rng(int(i)))
                for row, i in zip(np.asarray(batch.theta), batch.ids, strict=True)
            ],
        )
    assert_moments(run.model().posterior(), *exact(seen(0.1)), shift=0.3, width=0.15)


def test_correlated_noise_is_no_reason_for_a_network():
    def shared(theta, rng):
        error = 0.05 * 3 ** rng.random()
        return {"value": theta[0] * np.arange(3) + error * (3 * rng.normal() + rng.normal(size=3)), "error": error}

    model = td.fit(*suite(500, shared), PRIOR, given=["error"])
    assert model.likelihood.description.startswith("a polynomial")
    design = np.c_[np.arange(3), np.ones(3)]
    variance = np.linalg.inv(design.T @ design / 0.1**2 + np.diag([1, 0.3**-2]))[0, 0]
    assert_moments(model.posterior({"value": np.zeros(3), "error": 0.1}), 0.0, variance**0.5)


def test_a_column_of_a_long_table():
    times = np.linspace(-1, 1, 40)

    def curve(theta, rng):
        error = 0.3 * 10 ** rng.random() * rng.uniform(0.7, 1.3, 40)
        return pd.DataFrame({"flux": rng.normal(theta[0] * times, error), "error": error})

    model, rng, lost = td.train(curve, PRIOR, 1000, given=["error"]), np.random.default_rng(1), []
    for table in (curve([0.5], rng) for _ in range(8)):
        precision = 1 + ((times / table.error) ** 2).sum()
        found = model.posterior(table).constraints()["mu"]
        shift = (found["mean"] - (times * table.flux / table.error**2).sum() / precision) / found["std"]
        ratio = 1 / (precision * found["std"] ** 2)
        lost.append((shift**2 + ratio - 1 - np.log(ratio)) / 2)
    assert np.median(lost) < 0.15


def test_counts_with_an_exposure():
    def counts(theta, rng):
        exposure = 2 * 30 ** rng.random()
        return {"counts": rng.poisson(exposure * np.exp(0.5 * theta[0]), 2), "exposure": exposure}

    model = td.train(counts, PRIOR, 1500, given=["exposure"])
    for observed, exposure in (([0, 2], 2.5), ([70, 61], 50.0)):
        log_density = stats.poisson.logpmf(np.c_[observed], exposure * np.exp(0.5 * GRID)).sum(0) - GRID**2 / 2
        assert_moments(model.posterior({"counts": observed, "exposure": exposure}), *grid_moments(GRID, log_density))


@pytest.mark.parametrize("leak", [lambda mu, rng: mu + rng.normal(), lambda mu, rng: rng.normal() * np.exp(mu)])
def test_what_depends_on_the_parameters_is_refused(leak):
    def simulator(theta, rng):
        return {"value": rng.normal(theta, 1), "depth": leak(theta[0], rng)}

    with pytest.raises(td.InputError, match="depth depends on mu"):
        td.train(simulator, PRIOR, 400, given=["depth"])


def test_a_weak_dependence_on_the_parameters_is_used(tmp_path):
    def simulator(theta, rng):
        return {"value": rng.normal(theta[0], 3), "depth": rng.normal(0.25 * theta[0]), "seeing": rng.random()}

    td.train(simulator, PRIOR, 3000, given=["depth", "seeing"]).save(tmp_path / "model")
    model, precision = td.load(tmp_path / "model"), 1 + 1 / 9 + 0.25**2
    observations = [{"value": 0.0, "depth": depth, "seeing": 0.5} for depth in (2.0, -2.0)]
    means = np.array([0.5, -0.5]) / precision
    for observed, mean in zip(observations, means, strict=True):
        posterior = model.posterior(observed)
        assert_moments(posterior, mean, precision**-0.5)
        evidence = stats.norm.logpdf(0, 0.25 * observed["depth"] / 1.0625, (9 + 1 / 1.0625) ** 0.5)
        assert posterior.log_evidence.value == pytest.approx(evidence, abs=0.1) and posterior.warnings == []
    np.testing.assert_allclose(model.posteriors(observations * 5).constraints()["mu"]["mean"][:2], means, atol=0.2)

    trials = [{"value": value, "depth": 2.0, "seeing": 0.5} for value in (-0.7, 0.2, 0.5, 0.0)]
    once, each = 1 + 4 / 9 + 0.25**2, 1 + 4 / 9 + 4 * 0.25**2
    assert_moments(model.posterior(trials, independent=True), 0.5 / once, once**-0.5)
    assert model.posterior(trials, independent=True, distinct=True).constraints()["mu"]["mean"] > 1.5 / each
    assert_moments(td.joint([model.posterior(trial) for trial in trials]), 0.5 / once, once**-0.5)
    earlier = td.Prior.from_samples(model.posterior(trials[0]))
    assert model.posterior(trials[1], prior=earlier).product.factors[0].source.repeats == (0,)
    options = [{"checkpoint": tmp_path / "model", "observed": trial} for trial in trials[:2]]
    with pytest.raises(td.InputError, match="share a known quantity"):
        require_independent_checkpoints({str(each): ExternalLikelihood(each, print) for each in options})


def test_so_is_one_that_shows_only_beside_another_known_quantity():
    def simulator(theta, rng):
        planned = rng.normal()
        return {"value": rng.normal(theta[0]), "planned": planned, "depth": rng.normal(planned + 0.05 * theta[0], 0.1)}

    model, precision = td.train(simulator, PRIOR, 2000, given=["planned", "depth"]), 2.25
    assert_moments(model.posterior({"value": 0.0, "planned": 0.0, "depth": 0.2}), 1 / precision, precision**-0.5)


def test_the_size_of_a_catalogue_is_data_if_it_follows_the_parameters():
    def catalogue(theta, rng):
        error = rng.uniform(1, 2, rng.poisson(100 * np.exp(0.3 * theta[0])))
        return pd.DataFrame({"value": rng.normal(0, error), "error": error})

    observed = catalogue([1.0], np.random.default_rng(0))
    log_density = stats.poisson.logpmf(len(observed), 100 * np.exp(0.3 * GRID)) - GRID**2 / 2
    model = td.train(catalogue, PRIOR, 500, given=["error"])
    assert_moments(model.posterior(observed), *grid_moments(GRID, log_density), shift=0.5, width=0.25)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"given": ["eror"]}, "eror.*error"),
        ({"given": ["value", "error"]}, "nothing is left"),
        ({"given": 1.5}, "given must list"),
        ({"gaps": "some"}, "gaps must be"),
        ({"gaps": {"flux": True}}, "flux"),
    ],
)
def test_bad_arguments(options, error):
    with pytest.raises(td.InputError, match=error):
        td.train(measurement, PRIOR, 50, **options)


@pytest.mark.parametrize("error", [[5.0, 5.0, 5.0], [0.06, 0.9, 0.06], [-0.2, 0.2, 0.2]])
def test_errors_that_were_never_simulated_are_flagged(known, error):
    odd = {"value": np.full(3, 0.5), "error": error}
    with pytest.warns(td.DelfiWarning, match="known quantities lie outside"):
        assert "known quantities" in flagged(known.posterior(odd).findings)
    with pytest.warns(td.DelfiWarning, match="1 of 2 observations"):
        assert known.posteriors([seen(0.2), odd]).flags["known quantities"].tolist() == [False, True]


def test_check_finds_a_fault_that_cancels_over_the_depths(known):
    def tilted(theta, rng):
        """Too noisy where shallow, and too quiet where deep."""
        data = measurement(theta, rng)
        return data | {"value": theta[0] + (data["value"] - theta[0]) * (1.4 if data["error"][0] > 0.22 else 0.7)}

    name = "coverage by known quantities"
    assert {finding.name: finding.passed for finding in td.check(known)}[name]
    finding = next(each for each in td.check(known, *suite(600, tilted, 1)) if each.name == name)
    assert finding.passed is False and "intervals hold" in finding.message
    assert np.diff(finding.values["bins"]["error[0]"]["coverage"]).sum() < -0.2


def test_the_binned_test_seldom_raises_a_false_alarm():
    rng = np.random.default_rng(0)
    levels = special.ndtr(0.8 * rng.normal(size=(300, 200, 1)) + 0.6 * rng.normal(size=(300, 200, 3)))
    findings = [binned_finding(each, "abc", {key: rng.random(200) for key in "xyz"}) for each in levels]
    assert sum(not finding.passed for finding in findings) <= 8


def patchy(marker):
    def simulator(theta, rng):
        data = measurement(theta, rng)
        data["value"][rng.random(3) < 0.25] = marker
        return data

    return simulator


@pytest.mark.parametrize(("marker", "gaps"), [(np.nan, True), (-99.0, {"value": [-99]})])
def test_missing_bands_are_left_out(marker, gaps, tmp_path):
    model = td.train(patchy(marker), PRIOR, 2000, given=["error"], gaps=gaps, store=td.Store(tmp_path))
    assert model.record.failures == 0 and all(each is not None for each in td.Store(tmp_path).read()["data"])
    for missing in ([], [1], [0, 2]):
        observed = seen(0.2)
        observed["value"][missing] = np.nan
        assert_moments(
            model.posterior(observed | {"value": np.nan_to_num(observed["value"], nan=marker)}), *exact(observed)
        )


def test_by_default_nan_is_a_failure():
    with pytest.warns(td.DelfiWarning):
        assert td.train(patchy(np.nan), PRIOR, 300, given=["error"]).record.failures > 120


def test_a_non_detection_tells_that_the_source_is_faint():
    def magnitudes(theta, rng):
        values = rng.normal(24.5 + 0.5 * theta[0] + np.array([0.0, 0.3, 0.6]), 0.25)
        return np.where(values > 25, 99.0, values)

    model, means = td.train(magnitudes, PRIOR, 3000, gaps=[99]), 24.5 + 0.5 * GRID[:, None] + [0.0, 0.3, 0.6]
    for observed in np.array([[24.3, 24.5, 99], [24.8, 99, 99], [99, 99, 99]]):
        terms = np.where(observed == 99, stats.norm.logsf(25, means, 0.25), stats.norm.logpdf(observed, means, 0.25))
        assert_moments(model.posterior(observed), *grid_moments(GRID, terms.sum(1) - GRID**2 / 2), shift=0.3, width=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("simulations", "shift", "width"), [(200, 0.5, 0.25), (1000, 0.2, 0.12)])
def test_a_sharp_detection_limit_cuts_the_posterior_off(simulations, shift, width):
    def bands(theta, rng):
        deep, shallow = rng.normal(theta[0], [0.2, 1.0])
        return [deep if deep > 1 else np.nan, shallow]

    model = td.train(bands, {"flux": stats.uniform(0, 5)}, simulations, observed=[np.nan, 1.2], gaps=True)
    grid = np.linspace(0, 5, 2001)
    exact = grid_moments(grid, stats.norm.logcdf(1, grid, 0.2) + stats.norm.logpdf(1.2, grid))
    assert_moments(model.posterior(), *exact, shift=shift, width=width)


def test_gaps_in_a_long_series():
    def series(theta, rng):
        return np.where(rng.random(60) < 0.2, np.nan, rng.normal(theta[0], 2, 60))

    observed = series([0.5], np.random.default_rng(0))
    precision = 1 + np.isfinite(observed).sum() / 4
    model = td.train(series, PRIOR, 1000, observed=observed, gaps=True, rounds=1)
    assert_moments(model.posterior(), np.nansum(observed) / 4 / precision, precision**-0.5, shift=0.6, width=0.25)


def test_a_gap_that_was_never_simulated_is_flagged():
    model = td.train(
        lambda theta, rng: [rng.normal(theta[0]), rng.choice([np.nan, rng.normal(theta[0])])], PRIOR, 300, gaps=True
    )
    with pytest.warns(td.DelfiWarning, match=r"the gap in data\[0\]"):
        model.posterior([np.nan, 0.3])


def test_another_model_s_compressor_brings_what_is_given(known):
    other = td.train(measurement, {"mu": stats.norm(0, 0.3)}, 1000, compressor=known.compressor, seed=1)
    narrow = stats.multivariate_normal(cov=0.09 + np.diag(seen(0.2)["error"] ** 2)).logpdf(seen(0.2)["value"])
    factor = td.bayes_factor(other.posterior(seen(0.2)), replace(known, training=None).posterior(seen(0.2)))
    assert factor.value == pytest.approx(narrow - exact(seen(0.2))[2], abs=0.3)


SIMULATOR = """
import numpy as np

def simulator(theta, rng):
    error = 0.05 * 20 ** rng.random() * rng.uniform(0.8, 1.2, 3)
    return {"value": np.where(rng.random(3) < 0.2, np.nan, rng.normal(theta[0], error)), "error": error}
"""
CONFIG = """
simulator: simulator.py:simulator
prior: {mu: {normal: [0, 1]}}
observed: observed.npz
given: [error]
gaps: {value: .nan}
rounds: 1
"""


def test_the_config_keys_and_the_report(cli):
    observed = seen(0.1) | {"value": np.array([0.5, np.nan, 0.6])}
    np.savez("observed.npz", **observed)
    Path("simulator.py").write_text(SIMULATOR)
    Path("config.yaml").write_text(CONFIG)
    cli("train", "config.yaml", "--out", "run")
    summary = json.loads(Path("run/summary.json").read_text())
    assert summary["failures"] == 0 and summary["parameters"]["mu"]["std"] == pytest.approx(exact(observed)[1], rel=0.2)
    assert "1,000" in cli("status", "run") and "Failed" not in cli("status", "run")
    cli("train", "run/config.yaml", "--out", "run")
    before = Path("run/report.html").read_text().count("<img")
    assert "coverage by known quantities" in cli("check", "run")
    assert Path("run/report.html").read_text().count("<img") == before + 4


def test_the_flags_of_fit(cli):
    theta, data = suite(1000, patchy(-99.0))
    columns = [f"{part}_{band}" for part in ("value", "error") for band in "gri"]
    pd.DataFrame([np.r_[each["value"], each["error"]] for each in data], columns=columns).to_csv(
        "data.csv", index=False
    )
    pd.DataFrame([[0.5, -99, 0.6, 0.1, 0.1, 0.1]], columns=columns).to_csv("observed.csv", index=False)
    np.save("theta.npy", theta)
    Path("prior.yaml").write_text("mu: {normal: [0, 1]}")
    files = "--theta", "theta.npy", "--data", "data.csv", "--observed", "observed.csv", "--prior", "prior.yaml"
    cli("fit", *files, "--gaps", "-99", *(f"--given={name}" for name in columns[3:]), "--out", "run")
    found = json.loads(Path("run/summary.json").read_text())["parameters"]["mu"]
    assert (found["mean"], found["std"]) == pytest.approx((0.547, 0.0705), abs=0.02)
