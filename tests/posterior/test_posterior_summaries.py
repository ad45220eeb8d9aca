"""What users ask of any posterior, and angles."""

import math

import numpy as np
import pytest
import torch
from cases import OBSERVED, PRIOR, exact
from scipy import stats
from torch import distributions as dist

import torchdelfi as td


def test_a_derived_parameter_is_in_the_constraints_the_chain_and_the_plot(model):
    posterior = model.posterior().derived(sum=lambda p: p["a"] + p["b"], grown=lambda p: torch.exp(p["sum"]))
    a, b, total, grown = posterior.chain.T
    assert (
        posterior.names == ("a", "b", "sum", "grown") and torch.equal(total, a + b) and torch.equal(grown, total.exp())
    )
    assert posterior.constraints()["sum"]["mean"] == pytest.approx(exact()[0].sum(), abs=0.06)
    assert posterior.to_getdist().getParamNames().numDerived() == 2 and len(posterior.plot().axes) == 10
    for wrong, message in (
        ({"a": abs}, "no parameter has"),
        ({"x": lambda p: math.exp(p["a"])}, "whole columns"),
        ({"x": lambda p: p["c"]}, "needs 'c'"),
        ({"x": lambda p: np.log(p["b"])}, "finite"),
    ):
        with np.errstate(all="ignore"), pytest.raises(td.InputError, match=message):
            posterior.derived(**wrong)
    assert posterior.chain.shape[1] == 4


def test_the_most_probable_point_and_a_one_sided_limit():
    prior = {"mass": stats.uniform(0, 3), "rate": stats.gamma(3)}
    posterior = td.train(lambda theta, rng: rng.normal(theta, [0.3, 1.0]), prior, 4000).posterior([-0.1, 1.0])
    mass, rate = posterior.constraints().values()
    assert posterior.most_probable.tolist() == pytest.approx(
        [0, 2**0.5], abs=0.05
    )  # 2 / rate = rate, by the derivative
    assert mass["upper_95"] == pytest.approx(stats.truncnorm(1 / 3, np.inf, -0.1, 0.3).ppf(0.95), rel=0.06)
    assert f"< {mass['upper_95']:.2f} (95%)" in str(posterior)
    assert "lower_95" not in mass and not {"upper_95", "lower_95"} & set(rate)


def test_booleans_are_a_constraint(model):
    posterior = model.posterior(log_likelihood=lambda theta: theta[:, 0] < 0.7)
    share = stats.norm.cdf(0.7, exact()[0][0], exact()[1][0])
    assert posterior.sample((2000,))[:, 0].max() < 0.7
    assert posterior.log_evidence.value == pytest.approx(
        model.posterior(OBSERVED).log_evidence.value + np.log(share), abs=0.15
    )


def direction(theta, rng):
    return rng.normal([np.cos(theta[0]), np.sin(theta[0])], 0.2)


def wave(theta, rng):
    return rng.normal(np.cos(np.arange(50) * np.pi / 5 - theta[0]))


@pytest.mark.parametrize(("simulator", "declared"), [(direction, True), (direction, False), (wave, True)])
def test_an_angle_near_zero_is_summarised_on_the_circle(simulator, declared, tmp_path):
    class Noiseless:
        normal = staticmethod(lambda mean, *_: np.array(mean))

    prior = td.Prior({"phi": stats.uniform(0, 2 * np.pi)}, periodic=["phi"] * declared)
    td.train(simulator, prior, 600, observed=simulator([0.1], Noiseless), rounds=2).save(tmp_path / "model")
    posterior = (model := td.load(tmp_path / "model")).posterior()
    found = posterior.constraints()["phi"]
    assert found["mean"] == pytest.approx(0.1, abs=0.05) and found["std"] == pytest.approx(0.2, rel=0.15)
    assert found["low_95"] < 0 <= posterior.sample((500,)).min() and "upper_95" not in found
    assert posterior.plot().axes[0].get_xlim()[1] < 1.5
    degrees = posterior.derived(degrees=lambda p: p["phi"] * 180 / np.pi).constraints()["degrees"]
    assert degrees["std"] == pytest.approx(np.degrees(0.2), rel=0.15)
    if declared:
        assert posterior.log_prob([-0.1]) == pytest.approx(float(posterior.log_prob([2 * np.pi - 0.1])))
        assert model.log_likelihood([1e-9]) == pytest.approx(float(model.log_likelihood([2 * np.pi - 1e-9])), abs=1e-5)


@pytest.mark.parametrize("distribution", [dist.VonMises(3.0, 1.0), stats.vonmises(1.0, 3.0)])
def test_a_von_mises_prior_has_one_turn(distribution):
    posterior = td.train(direction, {"phi": distribution}, 1500).posterior([-1.0, 0.0])
    grid = np.linspace(-np.pi, np.pi, 2001)
    density = (
        stats.vonmises.pdf(grid, 1, 3) * stats.norm.pdf(-1, np.cos(grid), 0.2) * stats.norm.pdf(0, np.sin(grid), 0.2)
    )
    assert posterior.sample((1000,)).abs().max() <= np.pi and posterior.prior.periodic == ("phi",)
    assert posterior.log_evidence.value == pytest.approx(np.log(np.trapezoid(density, grid)), abs=0.15)


def test_a_family_without_quantiles_is_drawn_without_searching_for_them(monkeypatch):
    monkeypatch.setattr(stats.rv_continuous, "_ppf_to_solve", None)
    draws = td.Prior({"x": stats.exponnorm(2.0, 1.0, 0.5)}).sample((5000,), seed=0)
    assert stats.kstest(draws[:, 0], stats.exponnorm(2.0, 1.0, 0.5).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (dist.Dirichlet(torch.ones(3)), "Gamma prior"),
        (stats.dirichlet([1, 1, 1]), "Gamma prior"),
        ([PRIOR, {"a": stats.norm()}], "a has two priors"),
    ],
)
def test_a_prior_that_cannot_serve_says_what_to_do(prior, message):
    with pytest.raises(td.InputError, match=message):
        td.Prior(prior)


def test_a_derived_parameter_keeps_its_place_when_it_is_redefined_and_an_error_adds_none(model):
    posterior = model.posterior().derived(sum=lambda p: p["a"] + p["b"], twice=lambda p: 2 * p["sum"])
    with pytest.raises(td.InputError):
        posterior.derived(sound=lambda p: p["a"], unsound=lambda p: p["c"])
    a, b, total, twice = posterior.derived(sum=lambda p: p["a"] - p["b"]).chain.T
    assert torch.equal(total, a - b) and torch.equal(twice, 2 * total) and len(posterior.names) == 4
