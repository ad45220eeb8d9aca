"""What is shown of a result: its limits, its labels, its chains for ArviZ, and the wording of its warnings."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import OBSERVED, PRIOR, draws
from scipy import stats

import torchdelfi as td
from torchdelfi.checks.leftover import leftover_finding
from torchdelfi.compression.compressor import Leftover
from torchdelfi.core.display import rounded
from torchdelfi.posterior.posterior import Estimate
from torchdelfi.posterior.summary import one_sided_limits


@pytest.fixture(scope="module")
def bounded():
    theta = np.random.default_rng(0).uniform(0, 2, (3000, 1))
    return td.fit(theta, np.random.default_rng(1).normal(theta, 0.1), {"omega_m": stats.uniform(0, 2)})


@pytest.mark.parametrize("scale", [1.0, 1e-9])
@pytest.mark.parametrize("side", ["upper", "lower"])
@pytest.mark.parametrize(("sigmas", "levels"), [(-1, (68, 95)), (0.3, (68, 95)), (1.4, (95,)), (2.6, ())])
def test_a_limit_is_one_sided_at_the_levels_whose_interval_reaches_the_bound(sigmas, levels, side, scale):
    """The densest interval of a Gaussian that is cut at zero reaches there if [0, 2 peak] holds less than its level."""
    exact, sign = stats.truncnorm(-sigmas, np.inf, sigmas), 1 if side == "upper" else -1
    assert levels == tuple(level for level in (68, 95) if exact.cdf(2 * sigmas) < level / 100)
    values = torch.from_numpy(sign * scale * exact.rvs(20_000, random_state=0))
    wanted = {f"{side}_{level}": sign * scale * exact.ppf(level / 100) for level in levels}
    assert one_sided_limits(values, *sorted([0, sign * np.inf])) == pytest.approx(wanted, rel=0.03, abs=0)


@pytest.mark.parametrize("observed", [0.0, 0.14, 0.19, 0.5, 1.81, 2.0])
def test_a_posterior_has_the_limits_that_getdist_gives_its_chain(bounded, observed):
    posterior = bounded.posterior([observed])
    found, theirs = posterior.constraints()["omega_m"], posterior.to_getdist().getMargeStats().parWithName("omega_m")
    for level, limit in zip((68, 95), theirs.limits, strict=False):
        assert (f"upper_{level}" in found, f"lower_{level}" in found) == (limit.onetail_upper, limit.onetail_lower)
        assert found.get(f"upper_{level}", limit.upper) == pytest.approx(limit.upper, abs=1e-3)


def test_values_that_repeat_or_fill_their_range():
    rng = np.random.default_rng(0)
    assert one_sided_limits(torch.from_numpy(rng.random(20_000)), 0, 1) == {}
    assert one_sided_limits(torch.from_numpy(rng.poisson(0.5, 20_000) * 1.0), 0, np.inf)["upper_95"] == 2


def test_a_name_is_drawn_as_it_is_typed(bounded):
    assert bounded.posterior([1.0]).plot().axes[0].get_xlabel() == r"$\mathrm{omega\_m}$"
    labelled = replace(bounded, prior=td.Prior(bounded.prior, labels={"omega_m": r"\Omega_m"}))
    assert labelled.posterior([1.0]).plot().axes[0].get_xlabel() == r"$\Omega_m$"


@pytest.mark.parametrize("keep", [slice(998), slice(2, 4), slice(-9, None), slice(2, 1), [slice(1), slice(30, None)]])
def test_a_cut_beyond_the_data_is_refused(keep):
    with pytest.raises(td.InputError, match="does not lie within the 3 values"):
        td.fit(*draws(60), PRIOR, keep=keep)


def test_a_cut_may_reach_the_end_and_must_be_in_whole_numbers():
    assert td.fit(*draws(60), PRIOR, keep=slice(1, 3)).compressor(OBSERVED).shape == (2,)
    with pytest.raises(td.InputError, match="whole numbers"):
        td.fit(*draws(60), PRIOR, keep=slice(0.2))


def test_a_cut_beyond_the_data_on_the_command_line(cli):
    np.savez("suite.npz", theta=draws(60)[0], data=draws(60)[1], observed=OBSERVED)
    Path("prior.yaml").write_text("a: {normal: [0, 1]}\nb: {normal: [0, 1]}")
    files = "--theta", "suite.npz", "--data", "suite.npz", "--observed", "suite.npz", "--prior", "prior.yaml"
    assert "range :998" in cli("fit", *files, "--keep", ":998", status=2)


@pytest.mark.parametrize("values", [np.broadcast_to(1.0, 10**15), range(10**15)], ids=["view", "range"])
def test_a_huge_grid_of_a_profile_is_refused(bounded, values):
    with pytest.raises(td.InputError, match="number of values of a profile"):
        bounded.posterior([1.0]).profile("omega_m", values)


def r_hat(chains):
    """Gelman and Rubin's, from an array (chains, draws)."""
    return float(np.sqrt(1 - 1 / chains.shape[1] + chains.mean(1).var(ddof=1) / chains.var(1, ddof=1).mean()))


def test_arviz_gets_chains_that_disagree_if_the_sampler_missed_a_part(bounded):
    posterior = bounded.posterior([1.0])
    chains = posterior.to_arviz().posterior["omega_m"].values
    assert chains.shape == (4, 5000) and r_hat(chains) == pytest.approx(1, abs=0.002)
    half = bounded.posterior([1.0], log_likelihood=lambda theta: theta[:, 0] > 1)
    posterior._samples = half.chain
    assert r_hat(posterior.to_arviz().posterior["omega_m"].values) > 1.05


@pytest.mark.slow
def test_a_value_that_no_simulation_varies_gives_no_absurd_figure():
    theta, rng = draws(300)[0], np.random.default_rng(0)
    data = np.c_[rng.normal(theta @ rng.normal(size=(2, 30))), np.zeros(300)]
    warnings = " ".join(td.fit(theta, data, PRIOR).posterior(np.r_[data[0, :-1], 1.0]).warnings)
    assert "do not look like the simulations" in warnings and not re.search(r"\d{7}|e\+?\d\d", warnings)


def test_no_number_has_more_digits_than_it_means():
    assert str(Estimate(-4e150, 2e148)) == "-4.0e150 ± 2.0e148" and rounded(1.0, 1e-150) == "1 ± 0"


def test_no_error_is_said_to_be_smaller_by_a_negative_share():
    def message(narrowing):
        return leftover_finding(Leftover(1.0, 0.1, torch.tensor(narrowing), True), ["a", "b"]).message

    assert "smaller" not in message([1.03, 1.1]) and "b, whose error could be 30% smaller" in message([1.03, 0.7])


def test_the_default_compressor_is_not_advised_to_those_who_use_it():
    theta, data = draws(300)
    data = np.c_[data, data[:, 0]]  # short, so that the default only drops the repeated value
    for compressor, is_advised in (("auto", False), (lambda values: values[:1], True)):
        left = td.fit(theta, data, PRIOR, compressor=compressor).compressor.leftover
        message = leftover_finding(replace(left, nats=5.0), ["a", "b"]).message
        assert ("default compressor" in message) == is_advised


def test_curvature_is_not_advised_to_those_who_use_it():
    def mean(theta):
        return torch.sin(3 * theta[0] * torch.linspace(0, 1, 30) + 3 * theta[1])

    theta = draws(30)[0]
    data = np.random.default_rng(0).normal([mean(row).numpy() for row in torch.as_tensor(theta)])
    for curvature in (False, True):
        model = td.fit(theta, data, PRIOR, compressor=td.GaussianScore(mean, torch.ones(30), curvature=curvature))
        model = replace(model, compressor=replace(model.compressor, widening=0.5, leftover=None))
        assert ("curvature=True" in td.check(model, theta[:5], data[:5])[-1].message) != curvature


def test_a_single_parameter_is_not_advised_to_become_a_nuisance(bounded, model):
    assert "nuisances" in model.advice.density and "nuisances" not in bounded.advice.density


def test_none_is_no_compressor():
    with pytest.raises(td.InputError, match="compressor must be one of auto, none"):
        td.fit(*draws(60), PRIOR, compressor=None)
