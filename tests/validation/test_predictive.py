"""Predictive draws, the misfit that they show, and derived vectors."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, exact, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.checks.panels import misfit, panels_of
from torchdelfi.data.reading import many_simulations
from torchdelfi.stats.windows import window_spans, windows

pytestmark = pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")

ENERGY = pd.Series(np.linspace(1, 8, 60), name="energy")


def test_the_draws_have_the_closed_form_s_mean_and_covariance(model):
    draws = model.posterior().predictive(linear, 3000)
    covariance = MATRIX @ np.linalg.inv(np.eye(2) + MATRIX.T @ MATRIX / NOISE**2) @ MATRIX.T + NOISE**2 * np.eye(3)
    assert np.allclose(draws.mean(0), MATRIX @ exact()[0], atol=0.06) and np.allclose(
        np.cov(draws.T), covariance, atol=0.04
    )


def test_the_draws_repeat_and_take_the_options_of_train(model):
    posterior = model.posterior()
    draws = posterior.predictive(linear, 30)
    assert np.array_equal(draws, posterior.predictive(linear, 30, workers=2))
    assert not np.array_equal(draws, posterior.predictive(linear, 30, seed=1))
    assert len(np.unique(posterior.predictive(linear, 30, batched=8), axis=0)) == 30


def test_the_simulator_gets_fixed_values_and_nuisances_in_their_places(tmp_path):
    prior = td.Parameters({"c": stats.norm(), "n": stats.norm(5, 2), **PRIOR}, fixed={"c": 7.0}, nuisances=["n"])
    td.train(lambda theta, rng: linear(theta[2:], rng), prior, 200, observed=OBSERVED, rounds=1).save(
        tmp_path / "model"
    )
    model = td.load(tmp_path / "model")
    c, n, _, b = model.posterior(fixed={"b": 0.5}).predictive(lambda theta: theta, 500).T
    assert (c == 7).all() and (b == 0.5).all() and stats.kstest(n, stats.norm(5, 2).cdf).pvalue > 0.01
    earlier = replace(model, roles=replace(model.roles, order=(), of_nuisances=None)).posterior()
    with pytest.raises(td.InputError, match="pass `prior`"):
        earlier.predictive(lambda theta: theta, 5)
    assert (earlier.predictive(lambda theta: theta, 5, prior=prior)[:, 0] == 7).all()


def test_failures_are_replaced_unless_all_fail(model):
    posterior = model.posterior()
    draws = posterior.predictive(lambda theta, rng: linear(theta, rng) * rng.choice([1, np.nan]), 50)
    assert draws.shape == (50, 3) and np.isfinite(draws).all()
    with pytest.raises(td.SimulatorError, match="ZeroDivisionError"):
        posterior.predictive(lambda theta: 1 // 0, 50)
    with pytest.raises(td.InputError, match="posterior of one model"):
        td.joint([model, td.Analytic(lambda p: -(p["a"] ** 2))]).predictive(linear)


def two_parts(theta, rng):
    bands = pd.DataFrame({"g": rng.normal(theta[0], 1, 12), "r": rng.normal(theta[1], 1, 12)})
    return {"spectrum": rng.normal(theta[0] + theta[1] * ENERGY.to_numpy() / 8), "bands": bands}


@cache
def of_two_parts():
    return td.train(two_parts, PRIOR, 400)


@pytest.mark.slow
def test_a_misfit_names_its_part_row_and_column():
    observed = two_parts([0.2, 0.4], np.random.default_rng(0))
    draws = (sound := of_two_parts().posterior(observed)).predictive(two_parts)
    assert sound.misfit(draws).passed and isinstance(draws["bands"][0], pd.DataFrame)
    observed["bands"].loc[7, "r"] += 9
    posterior, place = of_two_parts().posterior(observed), "row 7, column 'r' of the part 'bands'"
    assert place in posterior.warnings[0] and place in (found := posterior.misfit(draws)).message and not found.passed
    observed["bands"].loc[7, "r"] -= 9
    observed["spectrum"][40:44] += 3.5
    found = of_two_parts().posterior(observed).misfit(draws, {"spectrum": ENERGY})
    assert "above the predictions at rows 40 to 43 of the part 'spectrum' (energy 5.746 to 6.102)" in found.message
    figure = sound.plot_predictive(draws, ENERGY)
    assert [axes.get_title() for axes in figure.axes[::2]] == ["spectrum", "bands g", "bands r"]
    assert figure.axes[1].get_xlabel() == "energy" and np.array_equal(figure.axes[0].lines[-1].get_xdata(), ENERGY)
    for axis in ("wavelength", np.arange(7), {"spectrum": "g"}, {"lines": ENERGY}):
        with pytest.raises(td.InputError, match="axis"):
            sound.plot_predictive(draws, axis)


def catalogue(rng, bend=0.0):
    z = rng.random(rng.poisson(300))
    return pd.DataFrame({"z": z, "m": rng.normal(z + bend * (z > 0.9), 0.2)})


def finding_of(simulations, axis=None):
    data = many_simulations(simulations, "the data")
    return misfit(panels_of(data[:1], data[1:], data.layout, axis))


def test_a_catalogue_is_compared_in_bins_of_the_axis():
    rng = np.random.default_rng(0)
    found = finding_of([catalogue(rng, 0.3), *(catalogue(rng) for _ in range(200))], "z")
    assert not found.passed and "the mean m of the data, where z is" in found.message
    assert float(found.values["place"].split()[-1]) > 0.9
    (observed := catalogue(rng)).loc[5, "m"] = 4.0
    assert "row 5, column 'm' of the data" in finding_of([observed, *(catalogue(rng) for _ in range(200))]).message


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["normal", "standard_cauchy", "poisson"])
def test_sound_observations_are_seldom_flagged(noise):
    rng = np.random.default_rng(0)
    draw = (lambda size: rng.poisson(np.geomspace(0.005, 5, 50), size)) if noise == "poisson" else getattr(rng, noise)
    assert sum(not finding_of(draw(size=(201, 50))).passed for _ in range(300)) <= 3


@pytest.mark.parametrize("size", [3, 4, 17, 64, 101])
def test_each_window_knows_its_span(size):
    row = torch.rand(1, size, generator=torch.Generator().manual_seed(0))
    assert np.allclose(windows(row)[0], [row[0, first : last + 1].mean() for first, last in window_spans(size)])


def test_a_derived_vector_has_a_band(model):
    x = np.linspace(0, 2, 5)
    posterior = model.posterior().derived(total=lambda p: p["a"] + p["b"], line=lambda p: p["total"][:, None] * x)
    found = posterior.constraints()
    assert posterior.names == ("a", "b", "total") and np.allclose(found["line"]["std"], x * found["total"]["std"])
    axes = posterior.plot_band("line", pd.Series(x, name="z")).axes[0]
    assert axes.get_xlabel() == "z" and np.allclose(axes.lines[0].get_ydata(), x * found["total"]["median"])
    with pytest.raises(td.InputError, match="one row; got shape"):
        posterior.derived(turned=lambda p: x[:, None] * p["a"])
    with pytest.raises(td.InputError, match="5 values"):
        posterior.plot_band("line", x[1:])


@pytest.mark.slow
@pytest.mark.usefixtures("small_triangles")
@pytest.mark.parametrize("blind", [[], ["--blind"]])
def test_the_command_adds_the_draws_to_the_report(cli, blind):
    Path("own.py").write_text(
        "import numpy as np\nx = np.linspace(1, 2, 30)\ndef line(theta, rng): return rng.normal(theta[0] * x, 0.1)\n"
        "def curve(p): return p['a'][:, None] * x[:4]\n"
    )
    np.savetxt("energy.txt", x := np.linspace(1, 2, 30))
    np.savetxt("seen.txt", np.random.default_rng(0).normal(0.5 * x, 0.1) + (np.arange(30) == 20))
    Path("config.yaml").write_text(
        "simulator: own.py:line\nobserved: seen.txt\nprior: {a: {uniform: [0, 1]}}\nsimulations: 200\nrounds: 1\n"
        "axis: {data: energy.txt, curve: [1, 2, 3, 4]}\nderived: {curve: own.py:curve}\n"
    )
    cli("train", "config.yaml", "--out", "run", *blind)
    assert Path("run/band_1.png").exists() == (not blind) and not Path("run/predictions.png").exists()
    cli("predictive", "run", "--draws", "100")
    for again in (["check", "run"], ["predictive", "run", "--draws", "50"]):
        cli(*again)
        summary = json.loads(Path("run/summary.json").read_text())
        assert sum("row 20 of the data (energy 1.69)" in text for text in summary["warnings"]) == 1
        assert Path("run/predictions.png").exists() and ("bands" in summary) == (not blind)
    cli("train", "config.yaml", "--out", "run", "--simulations", "220")
    cli("check", "run")
    assert not Path("run/predictions.png").exists()
    Path("config.yaml").write_text(Path("config.yaml").read_text().replace("energy.txt", "[1, 2, 3]"))
    cli("train", "config.yaml", "--out", "run", "--simulations", "220")
    cli("check", "run")
    assert sum("config's axis" in note for note in json.loads(Path("run/summary.json").read_text())["notes"]) == 1
