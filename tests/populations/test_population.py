"""Populations against closed forms."""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_moments, flagged
from scipy import special, stats
from torch.distributions import Exponential, MultivariateNormal, Normal, Uniform

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.populations import draws, likelihood
from torchdelfi.populations.distribution import Population

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")]

HYPERPRIOR = {"mu": stats.uniform(-2, 4), "sigma": stats.uniform(0, 2)}


def measured(theta, rng):
    error = rng.uniform(0.5, 1.5)
    return {"y": rng.normal(theta[0], error), "error": error}


def selected(theta, rng):
    data = measured(theta, rng)
    return data if rng.normal(data["y"], 0.5) > 0 else {"y": np.nan, "error": np.nan}


@cache
def model_of(simulator, simulations=5000):
    with warnings.catch_warnings(action="ignore"):
        return td.train(simulator, {"x": stats.uniform(-8, 16)}, simulations, given=["error"])


def objects_of(simulator, count, mean=0.3, scatter=1.0):
    rng = np.random.default_rng(1)
    found = [each for x in rng.normal(mean, scatter, 4 * count) if np.isfinite((each := simulator([x], rng))["y"])]
    return {key: np.array([each[key] for each in found[:count]]) for key in ("y", "error")}


def normal(p):
    return Normal(p["mu"], p["sigma"])


def on_a_grid(log_density, first=(-2, 2), second=(0, 2), size=150):
    """The grid, its weights, the two means and standard deviations, and the logarithm of the integral."""
    axes = [low + (high - low) * (np.arange(size) + 0.5) / size for low, high in (first, second)]
    grid = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
    values = log_density(grid[:, :1], grid[:, 1:])
    mean = (weights := special.softmax(values)) @ grid
    total = special.logsumexp(values) + np.log(np.ptp(first) * np.ptp(second) / size**2)
    return grid, weights, mean, np.sqrt(weights @ (grid - mean) ** 2), total


def gaussian(objects, has_selection=False):
    def log_density(mu, sigma):
        width = np.hypot(sigma, objects["error"])
        selection = special.log_ndtr(objects["y"] / 0.5) - special.log_ndtr(mu / np.hypot(width, 0.5))
        return (stats.norm.logpdf(objects["y"], mu, width) + has_selection * selection).sum(1) - np.log(8)

    return on_a_grid(log_density)


@cache
def plain():
    return td.population(model_of(measured), objects := objects_of(measured, 100), normal, HYPERPRIOR), objects


def test_the_hyperparameters_the_evidence_and_each_object_are_those_of_the_closed_form():
    result, objects = plain()
    grid, weights, mean, std, log_evidence = gaussian(objects)
    assert_moments(result, mean, std)
    assert abs(result.log_evidence.value - log_evidence) < 3 * result.log_evidence.error < 2 and not result.warnings
    kept = grid[:, 1:] ** 2 / (grid[:, 1:] ** 2 + objects["error"] ** 2)
    means = grid[:, :1] + kept * (objects["y"] - grid[:, :1])
    widths = np.sqrt(weights @ (kept * objects["error"] ** 2 + (means - weights @ means) ** 2))
    found = result.objects.constraints()["x"]
    assert abs((found["mean"].numpy() - weights @ means) / widths).max() < 0.15
    assert abs(found["std"].numpy() / widths - 1).max() < 0.1
    assert torch.allclose(result.objects.sample((4000,)).mean(1)[:, 0], found["mean"], atol=0.05)
    x = torch.linspace(-8, 8, 801).double().expand(100, -1)
    assert torch.allclose(
        torch.trapezoid(result.objects.log_prob(x[..., None]).exp(), x), torch.ones(100).double(), atol=0.03
    )


def test_selection_is_allowed_for():
    objects = objects_of(selected, 200)
    result = td.population(model_of(selected, 20_000), objects, normal, HYPERPRIOR)
    (*_, mean, std, _), (*_, naive, _, _) = gaussian(objects, True), gaussian(objects)
    assert naive[0] - mean[0] > 2 * std[0]
    assert_moments(result, mean, std, shift=(6 * result.error) ** 0.5, width=0.3)  # within three times the stated nats
    assert result.error < 0.3


def test_the_eight_schools():
    """Rubin (1981), under the prior of Gelman (2006). Their scatter may be zero, which leaves few effective draws."""
    y, error = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def school(theta, rng):
        return {"y": rng.normal(theta[0], own := rng.uniform(8, 20)), "error": own}

    model = td.train(school, {"effect": stats.uniform(-100, 200)}, 5000, given=["error"])
    prior = {"mu": stats.norm(0, 5), "sigma": stats.halfcauchy(0, 5)}
    result = td.population(model, {"y": y, "error": error}, normal, prior)

    def log_density(mu, sigma):
        return (
            stats.norm.logpdf(y, mu, np.hypot(sigma, error)).sum(1)
            + (prior["mu"].logpdf(mu) + prior["sigma"].logpdf(sigma))[:, 0]
        )

    *_, mean, std, log_evidence = on_a_grid(log_density, (-15, 25), (0, 50), 400)
    assert_moments(result, mean, std, shift=0.15, width=0.1)
    assert result.log_evidence.value == pytest.approx(log_evidence, abs=0.2) and not result.warnings


def test_the_fit_s_error_widens_the_posterior_of_many_objects():
    objects = objects_of(measured, 2000)
    result = td.population(model_of(measured, 300), objects, normal, HYPERPRIOR)
    *_, mean, std, _ = gaussian(objects)
    ours = result.chain.numpy()
    assert (ours.std(0) > 1.5 * std).all() and (abs(ours.mean(0) - mean) < 3 * ours.std(0)).all()


def narrow():
    objects = objects_of(measured, 300, scatter=0.0)
    prior = HYPERPRIOR | {"sigma": stats.uniform(0, 0.02)}
    return td.population(model_of(measured), objects, normal, prior), objects


def test_the_draws_adapt_to_a_narrow_population():
    result, objects = narrow()
    weights = objects["error"] ** -2
    assert_moments(
        result,
        [weights @ objects["y"] / weights.sum(), 0.01],
        [weights.sum() ** -0.5, 0.02 / 12**0.5],
        shift=0.5,
        width=0.3,
    )


def test_too_few_effective_draws_are_not_passed_over(monkeypatch):
    monkeypatch.setattr(draws, "_GOOD_SHARE", 0.0)
    monkeypatch.setattr(likelihood, "_POOL", (1, 256, 256))
    result = narrow()[0]
    assert "effective samples" in flagged(result.findings) and "few effective samples" in result.warnings[0]


def test_each_object_may_have_a_population_of_its_own_and_a_formula_may_join():
    rng = np.random.default_rng(0)
    z, error = rng.uniform(0, 2, 80), rng.uniform(0.5, 1.5, 80)
    objects = {"y": rng.normal(0.5 + z, np.hypot(0.7, error)), "error": error}
    prior = dict.fromkeys(["offset", "slope"], stats.norm())
    result = td.population(
        model_of(measured), objects, lambda p: {"x": Normal(p["offset"] + p["slope"] * torch.tensor(z), 0.7)}, prior
    )
    design = np.c_[np.ones(80), z] / np.hypot(0.7, error)[:, None]
    precision, pull = np.eye(2) + design.T @ design, design.T @ (objects["y"] / np.hypot(0.7, error))
    assert_moments(result, np.linalg.solve(precision, pull), np.linalg.inv(precision).diagonal() ** 0.5)
    # It pulls the slope four sigma away, beyond the points to which the surrogate was fitted.
    at = np.linalg.solve(precision, pull)[1] + 1.0
    both = td.joint([result, td.Analytic(lambda p: stats.norm.logpdf(at, p["slope"], 0.05))])
    precision, pull = precision + np.diag([0, 400]), pull + [0, 400 * at]
    assert_moments(both, np.linalg.solve(precision, pull), np.linalg.inv(precision).diagonal() ** 0.5, shift=0.4)
    assert "tension" in flagged(both.findings)


def pair(theta, rng):
    return np.where(rng.random(2) < 0.15, -99, rng.normal(theta, 0.3))


@cache
def pairs():
    rng = np.random.default_rng(0)
    model = td.train(pair, {"a": stats.uniform(-6, 12), "b": stats.uniform(-6, 12)}, 6000, gaps=[-99])
    a = rng.normal(0.5, 0.6, 100)
    return model, np.array([pair(each, rng) for each in np.c_[a, rng.normal(0.8 * a, 0.4)]])


def conditional(p):
    return {"a": Normal(p["mu"], 0.6), "b": lambda earlier: Normal(p["slope"] * earlier["a"], 0.4)}


def multivariate(p):
    factor = torch.tensor([[0.6, 0], [0.6 * p["slope"], 0.4]]).double()
    return MultivariateNormal(p["mu"] * torch.stack([torch.ones(()), p["slope"]]), scale_tril=factor)


@pytest.mark.parametrize("population", [conditional, multivariate, lambda p: {("a", "b"): multivariate(p)}])
def test_a_joint_population_has_three_forms(population):
    prior, hyper = td.Prior(dict.fromkeys("ab", stats.norm())), td.Prior({"mu": stats.norm(), "slope": stats.norm()})
    own, at = Population.of(population, hyper, prior, 5, CPU), torch.tensor([[0.5, 2.0]]).double()
    theta = own.sample(at, 4000, Random(0, CPU))
    exact = stats.multivariate_normal([0.5, 1], [[0.36, 0.72], [0.72, 1.6]])
    assert np.allclose(own.log_prob(at[0], theta)[:, 0], exact.logpdf(theta[:, 0]), atol=1e-4)
    assert np.allclose(np.cov(theta[:, 0].T), exact.cov, rtol=0.1)


def test_parameters_may_depend_on_each_other_and_objects_keep_their_gaps():
    model, objects = pairs()
    result = td.population(model, objects, conditional, {"mu": stats.uniform(-1, 2), "slope": stats.uniform(0, 2)})

    def log_density(mu, slope):
        (a, b), (has_a, has_b) = objects.T, (objects != -99).T
        mean, variance = mu + has_a * 0.36 / 0.45 * (a - mu), 0.36 * (1 - has_a * 0.36 / 0.45)
        of_b = stats.norm.logpdf(b, slope * mean, np.sqrt(0.25 + slope**2 * variance))
        return (has_a * stats.norm.logpdf(a, mu, 0.45**0.5) + has_b * of_b).sum(1)

    assert_moments(result, *on_a_grid(log_density, (-1, 1))[2:4], shift=0.4, width=0.2)


def test_a_parameter_that_is_left_out_keeps_its_prior():
    model, objects = pairs()
    result = td.population(model, objects, lambda p: {"a": Normal(p["mu"], 0.6)}, {"mu": stats.uniform(-1, 2)})
    seen, found = objects[objects[:, 0] != -99, 0], result.objects.constraints()["b"]["std"]
    assert_moments(result, [seen.mean()], [(0.45 / len(seen)) ** 0.5], shift=0.4, width=0.2)
    assert found[objects[:, 1] == -99].median() == pytest.approx(12 / 12**0.5, rel=0.1)


def test_a_support_has_an_end():
    objects, prior = objects_of(measured, 40, mean=1.0), {"scale": stats.uniform(0.2, 1.0)}
    result = td.population(model_of(measured), objects, lambda p: Exponential(1 / p["scale"]), prior)
    scale = np.linspace(0.2, 1.2, 500)[:, None]
    weights = special.softmax(
        stats.exponnorm.logpdf(objects["y"], scale / objects["error"], 0, objects["error"]).sum(1)
    )
    assert_moments(result, mean := weights @ scale, np.sqrt(weights @ (scale - mean) ** 2))
    assert result.objects.sample((100,)).min() >= 0


def test_a_population_beyond_the_simulated_prior_is_refused():
    with pytest.raises(td.InputError, match=r"beyond the simulated prior \(x in \[-8, 8\]\)"):
        td.population(
            model_of(measured),
            objects_of(measured, 60, mean=5.5),
            lambda p: Normal(p["mu"], 1.5),
            {"mu": stats.norm(5, 1)},
        )


def test_a_population_where_no_round_has_simulated_is_refused():
    model = td.train(lambda x, rng: rng.normal(x, 0.2), {"x": stats.uniform(-8, 16)}, 600, observed=[0.0])
    with pytest.raises(td.InputError, match="Train in one round"):
        td.population(
            model, np.random.default_rng(0).normal(size=(20, 1)), lambda p: Normal(p["mu"], 1), {"mu": stats.norm()}
        )


def test_objects_that_the_simulator_cannot_make_are_flagged():
    objects = objects_of(measured, 30)
    objects["error"][:5] = 3.0
    result = td.population(model_of(measured), objects, normal, HYPERPRIOR)
    assert "objects" in flagged(result.findings) and all(result.objects.warnings[:5])


@pytest.mark.parametrize(
    ("population", "message"),
    [
        (Normal(0, 1), "must be a function"),
        (lambda p: stats.norm(p["mu"]), "must be a torch distribution"),
        (lambda p: {}, "empty"),
        (lambda p: {"y": normal(p)}, "'y'"),
        (lambda p: Normal(p["nu"], 1), "needs 'nu'"),
        (lambda p: Normal(0, p["mu"]), "fails within the prior"),
        (lambda p: Uniform(torch.zeros(3), p["sigma"]), "each of the 30 objects"),
        (lambda p: MultivariateNormal(p["mu"].expand(2), torch.eye(2).double()), "over 1 value"),
    ],
)
def test_a_wrong_population_gets_a_clear_error(population, message):
    with pytest.raises(td.InputError, match=message):
        td.population(model_of(measured), objects_of(measured, 30), population, HYPERPRIOR)


def test_nothing_counts_twice():
    result, objects = plain()
    with pytest.raises(td.InputError, match="count twice"):
        td.joint([result, result])
    with pytest.raises(td.InputError, match="count twice"):
        td.population(
            model_of(measured), {key: np.tile(each[:5], 2) for key, each in objects.items()}, normal, HYPERPRIOR
        )
    prior = td.Parameters({"x": stats.norm(0, 3), "zero": stats.norm()}, nuisances=["zero"])
    model = td.train(lambda theta, rng: rng.normal(theta.sum()), prior, 200)
    with pytest.raises(td.InputError, match="own_nuisances"):
        td.population(model, objects["y"][:, None], normal, HYPERPRIOR)


@pytest.mark.parametrize("blind", [[], ["--blind"]])
def test_the_command(cli, blind):
    model_of(measured).save("model.safetensors")
    pd.DataFrame(objects := objects_of(measured, 40)).to_csv("objects.csv", index_label="id")
    Path("prior.yaml").write_text("mu: {uniform: [-2, 2]}\nsigma: {uniform: [0, 2]}\n")
    Path("own.py").write_text(
        "import torch\ndef normal(p): return torch.distributions.Normal(p['mu'], p['sigma'])\n"
        "def ruler(p): return -200 * (p['sigma'] - 1) ** 2\n"
    )
    options = "--observed objects.csv --population own.py:normal --prior prior.yaml --analytic own.py:ruler"
    cli("population", "model.safetensors", *options.split(), *blind)
    found = json.loads(Path("runs/population/summary.json").read_text())["parameters"]
    table, weights = pd.read_csv("runs/population/objects.csv"), 1 / (1 + objects["error"] ** 2)
    assert found["sigma"]["std"] == pytest.approx(0.05, rel=0.15) and list(table.id) == list(range(40))
    assert ("x_mean" in table) == ("mean" in found["mu"]) == (not blind)
    assert found["mu"]["std"] == pytest.approx(weights.sum() ** -0.5, rel=0.1)
