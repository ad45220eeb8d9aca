"""A learned likelihood with other things: experiments, trials, Cobaya, and an earlier result as the prior."""

import json
import logging
from pathlib import Path

import cobaya
import getdist
import numpy as np
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, ROOT, assert_moments, draws, exact, flagged, linear
from cobaya.log import LoggedError
from scipy import stats

import torchdelfi as td

pytestmark = pytest.mark.slow

OTHER = np.array([[1.0, 0.5], [0.0, 1.0]])  # from (c, a), in that order
WHOLE = np.block([[MATRIX, np.zeros((3, 1))], [OTHER[:, 1:], np.zeros((2, 1)), OTHER[:, :1]]])


def second(observed, prior=None):
    return td.fit(*draws(1500, 1, OTHER), prior or {"c": stats.norm(), "a": stats.norm()}, observed=observed)


def test_the_joint_posterior_evidence_and_tension_are_the_closed_forms(model):
    both = td.joint([model, second([0.1, 0.9])])
    expected = exact(np.append(OBSERVED, [0.1, 0.9]), WHOLE)
    assert both.names == ("a", "b", "c") and both.warnings == []
    assert_moments(both, *expected)
    assert both.log_evidence.value == pytest.approx(expected[2], abs=0.2)
    ratio = expected[2] - exact()[2] - exact(np.array([0.1, 0.9]), OTHER)[2]
    assert both.tension.log_ratio.value == pytest.approx(ratio, abs=0.15) and both.tension.sigma < 1.2
    assert [text.get_text() for text in both.plot().legends[0].get_texts()] == ["joint", "experiment 1", "experiment 2"]


def test_the_tension_of_two_measurements_is_their_distance_in_sigma():
    one = td.train(lambda theta, rng: rng.normal(theta, 0.1), {"mu": stats.uniform(-2, 4)}, 3000)
    with pytest.warns(td.DelfiWarning, match="experiments differ by"):
        both = td.joint({"early": one.posterior([0.0]), "late": one.posterior([4 * 0.1 * 2**0.5])})
    assert both.tension.sigma == pytest.approx(4, abs=0.3)


def test_priors_that_differ_are_refused_unless_one_is_given(model):
    other = second([0.1, 0.9], {"c": stats.norm(), "a": stats.uniform(-2, 4)})
    with pytest.raises(td.InputError, match="priors of a differ"):
        td.joint([model, other])
    with pytest.raises(td.InputError, match="prior of a reaches beyond"):
        td.joint([model, other], prior={"a": stats.norm()})
    with pytest.raises(td.InputError, match="unknown parameter 'd'"):
        td.joint([model, other], prior={"d": stats.norm()})
    with pytest.raises(td.InputError, match="would count twice"):
        td.joint([model, model])
    both = td.joint([model, other], prior={"a": stats.truncnorm(-2, 2)})
    assert_moments(both, *exact(np.append(OBSERVED, [0.1, 0.9]), WHOLE))


@pytest.mark.parametrize(("names", "message"), [("Ab", "a and A were taken as two"), ("cd", "share no parameter")])
def test_one_parameter_under_two_names_is_flagged(model, names, message):
    with pytest.warns(td.DelfiWarning, match=message):
        td.joint([model, second([0.1, 0.9], dict.fromkeys(names, stats.norm()))])


def test_a_joint_posterior_outside_the_rounds_of_one_model_is_flagged():
    focused = td.train(linear, PRIOR, 300, observed=OBSERVED, rounds=2)
    far = td.train(lambda theta, rng: rng.normal(theta, 0.05), {"a": stats.norm()}, 200, observed=[-1.2], rounds=1)
    with pytest.warns(td.DelfiWarning, match="where focused had few simulations"):
        td.joint({"focused": focused, "far": far})


def test_independent_trials_multiply_and_the_fit_s_error_is_flagged_once_it_matters(model):
    trials = linear(np.tile([0.5, -0.5], (300, 1)), np.random.default_rng(0))
    few = model.posterior(trials[:5], independent=True)
    expected = exact(trials[:5].ravel(), np.tile(MATRIX, (5, 1)))
    assert_moments(few, *expected, shift=0.35)
    assert few.log_evidence.value == pytest.approx(expected[2], abs=0.6) and few.warnings == []
    small = td.fit(*draws(100), PRIOR)
    with pytest.warns(td.DelfiWarning, match="adds up over the 40 trials"):
        small.posterior(trials[:40], independent=True)
    assert "extrapolation" in flagged(model.posterior([*trials[:3], OBSERVED + 30], independent=True).findings)


def test_a_posterior_as_the_next_prior_gives_the_joint_posterior(model, tmp_path):
    prior = td.Prior([{"c": stats.norm()}, td.Prior.from_samples(model.posterior(), ["a"])])
    td.train(lambda theta, rng: rng.normal(OTHER @ theta, NOISE), prior, 1500).save(tmp_path / "model")
    mean, std, evidence = exact(np.append(OBSERVED, [0.1, 0.9]), WHOLE)
    posterior = td.load(tmp_path / "model").posterior([0.1, 0.9])
    assert_moments(posterior, mean[[2, 0]], std[[2, 0]])
    assert posterior.log_evidence.value == pytest.approx(evidence - exact()[2], abs=0.15)


@pytest.mark.parametrize("form", ["object", "files", "array"])
def test_a_weighted_chain_gives_a_normalised_prior_within_its_bounds(form, tmp_path):
    rng, truth = np.random.default_rng(0), (stats.beta(1, 3), stats.halfnorm())
    samples = np.c_[rng.random(12_000), truth[1].rvs(12_000, random_state=rng)]
    weights, bounds = truth[0].pdf(samples[:, 0]), {"x": (0, 1), "y": (0, None)}
    chain = getdist.MCSamples(
        samples=np.c_[samples, samples.sum(1)], weights=weights, names=["x", "y", "z*"], ranges=bounds
    )
    chain.saveAsText(str(tmp_path / "chain"))
    source = {"object": (chain,), "files": (tmp_path / "chain",), "array": (samples, ["x", "y"])}[form]
    prior = td.Prior.from_samples(*source, **({"weights": weights, "bounds": bounds} if form == "array" else {}))
    grid = np.stack(np.meshgrid(np.arange(0.0025, 1, 0.005), np.arange(0.005, 8, 0.01)), -1)
    ours, theirs = prior.log_prob(grid).exp().numpy(), truth[0].pdf(grid[..., 0]) * truth[1].pdf(grid[..., 1])
    assert prior.names == ("x", "y") and ours.sum() * 5e-5 == pytest.approx(1, abs=0.01)
    assert np.abs(ours - theirs).sum() * 5e-5 / 2 < 0.05 and prior.log_prob([0.5, -0.01]) == -np.inf
    assert prior.sample((5000,), seed=0).min() >= 0


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.zeros((500, 2)), {"names": ["a"]}, "1 names"),
        (np.arange(500.0).repeat(2).reshape(-1, 2), {}, "follows from the others"),
        (np.arange(10.0), {}, "effective samples"),
        (np.arange(500.0), {"names": ["a"], "bounds": {"a": (0, 100)}}, "outside its bounds"),
        ("no/such/chain", {}, "cannot read a GetDist chain"),
    ],
)
def test_samples_that_make_no_prior_are_refused(samples, options, message):
    with pytest.raises(td.InputError, match=message):
        td.Prior.from_samples(samples, **options)


def test_joint_trials_derived_and_a_chain_from_the_command_line(cli, model):
    model.save("first.safetensors")
    second([0.1, 0.9]).save("second.safetensors")
    assert "tension" in cli("joint", "first.safetensors", "second.safetensors", "--derived", "total=a + 2*c")
    summary, mean = (
        json.loads(Path("runs/joint/summary.json").read_text()),
        exact(np.append(OBSERVED, [0.1, 0.9]), WHOLE)[0],
    )
    assert summary["parameters"]["total"]["mean"] == pytest.approx(mean @ [1, 0, 2], abs=0.12)
    chain = getdist.loadMCSamples("runs/joint/chain", no_cache=True)
    assert (
        chain.getParamNames().parWithName("total").isDerived and "total" in Path("runs/joint/report.html").read_text()
    )
    assert "did you mean" not in cli("posterior", "first.safetensors", "--derived", "x=__import__('os')", status=2)

    np.savetxt("trials.txt", np.tile(OBSERVED, (4, 1)))
    cli("posterior", "first.safetensors", "--observed", "trials.txt", "--independent", "--samples", 100)
    width = json.loads(Path("runs/posterior/summary.json").read_text())["parameters"]["a"]["std"]
    assert width == pytest.approx(exact(np.tile(OBSERVED, 4), np.tile(MATRIX, (4, 1)))[1][0], rel=0.1)
    assert "among simulations" in Path("runs/posterior/report.html").read_text()

    Path("sim.py").write_text("def f(theta, rng): return rng.normal(theta[:3], 5)")
    Path("config.yaml").write_text(
        "simulator: sim.py:f\nobserved: [0, 0, 0]\nsimulations: 300\nrounds: 1\nderived: {twice: two * c}\n"
        "prior: {c: {chain: runs/joint}, phi: {uniform: [0, 1], periodic: true}, a: {chain: runs/joint},\n"
        "  two: {uniform: [1, 3]}}\nfixed: {two: 2}"
    )
    assert "twice" in cli("train", "config.yaml", "--out", "later")
    prior = td.load("later").prior
    assert prior.names == ("c", "phi", "a") and prior.periodic == ("phi",)
    np.testing.assert_allclose(prior.sample((5000,), seed=0).mean(0), [mean[2], 0.5, mean[0]], atol=0.06)


def cobaya_model(checkpoint, params, **options):
    return cobaya.get_model(
        {"likelihood": {"torchdelfi.cobaya.Likelihood": {"checkpoint": str(checkpoint), **options}}, "params": params}
    )


def test_cobaya_gets_the_likelihood_by_name_and_zero_outside_the_prior(tmp_path, caplog):
    ours = second([0.1, 0.9], {"c": stats.norm(), "a": stats.uniform(-2, 4)})
    ours.save(tmp_path / "model")
    params = {"half": {"prior": {"min": -3, "max": 3}, "drop": True}, "A": "lambda half: 2 * half", "c": 0.25}
    with caplog.at_level(logging.WARNING):
        theirs = cobaya_model(tmp_path / "model", params, rename={"a": "A"})
        assert theirs.loglike({"half": 0.3})[0] == pytest.approx(float(ours.log_likelihood([0.25, 0.6])))
        assert theirs.loglike({"half": 1.1})[0] == theirs.loglike({"half": -2})[0] == -np.inf
        assert caplog.text.count("wider than the one in training") == 1
        cobaya_model(tmp_path / "model", {"a": {"prior": {"min": -3, "max": 3}}, "c": 0.0})
        assert caplog.text.count("wider than the one in training") == 2
    for rename, message in (({"b": "A"}, "unknown parameter of the checkpoint"), ({"a": "c"}, "one name")):
        with pytest.raises(LoggedError, match=message):
            cobaya_model(tmp_path / "model", params, rename=rename)


@pytest.mark.parametrize("second_width", [None, 0.05])
def test_cobaya_s_mcmc_on_jla_gives_the_exact_posterior(jla, jla_samples, second_width):
    prior, samples = jla.prior.whole, jla_samples
    likelihoods = {"torchdelfi.cobaya.Likelihood": {"checkpoint": str(ROOT / "checkpoints" / "jla_mdn.safetensors")}}
    weights = np.ones(len(samples))
    if second_width:
        likelihoods["other"] = {"external": lambda omega_m: -0.5 * ((omega_m - 0.3) / second_width) ** 2}
        weights = stats.norm.pdf(samples[:, 0], 0.3, second_width)
    mean, covariance = np.average(samples, 0, weights), np.cov(samples.T, aweights=weights)
    centre, scatter = (own.numpy() for own in prior.moments)
    params = {
        name: {"prior": {"dist": "norm", "loc": centre[i], "scale": scatter[i, i] ** 0.5}, "ref": mean[i]}
        for i, name in enumerate(prior.names)
    }
    params["omega_m"]["prior"], params["w0"]["prior"] = {"min": 0, "max": 0.6}, {"min": -1.5, "max": 0}
    precision = np.linalg.inv(scatter[:2, :2])

    def tied(omega_m, w0):
        return -0.5 * (offset := np.array([omega_m, w0]) - centre[:2]) @ precision @ offset

    options = {"covmat": covariance, "covmat_params": list(prior.names), "max_samples": 10_000, "Rminus1_stop": 0.0}
    options |= {"seed": 0, "measure_speeds": False, "learn_proposal": False, "learn_every": 10_000}
    sampler = cobaya.run(
        {"likelihood": likelihoods, "params": params, "prior": {"tied": tied}, "sampler": {"mcmc": options}}
    )[1]
    chain, std = sampler.products()["sample"], covariance.diagonal() ** 0.5
    assert np.abs((chain.mean() - mean) / std).max() < 0.1
    assert torch.allclose(torch.tensor(chain.cov().diagonal() ** 0.5), torch.tensor(std), rtol=0.1)
