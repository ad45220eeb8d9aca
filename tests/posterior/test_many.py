"""Many posteriors at once, the sampler that they share with a single one, and parameters fixed after training."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import CPU
from torchdelfi.posterior import smc
from torchdelfi.posterior.amortised import Amortised, Guess
from torchdelfi.posterior.posterior import target_of
from torchdelfi.posterior.sampler import Sampler
from torchdelfi.priors.unbounded import Unbounded

pytestmark = pytest.mark.slow


class Ridge:
    """An exact likelihood with one thin, curved degeneracy, in the place of a learned one."""

    def mean(self, theta):
        return theta[:, :1].log() + theta[:, 1:2] ** 2 + theta[:, 2:]

    def log_prob(self, summary, theta, context):
        return torch.distributions.Normal(self.mean(theta), 0.02).log_prob(summary)[:, 0]

    def simulated(self, theta, random, context):
        return Summaries.plain(self.mean(theta) + 0.02 * random.normal(len(theta), 1))


def test_the_proposal_follows_a_curved_ridge_into_the_walls_and_is_normalised():
    prior = td.Prior({"a": stats.loguniform(0.01, 1), "b": stats.uniform(-1, 2), "c": stats.norm(0, 0.3)})
    summaries, random = Summaries.plain(torch.tensor([[-3.0], [-1.0], [0.3]]).double()), Random(0, CPU)
    target = target_of(Ridge(), summaries, prior)
    network = Amortised(target, Ridge(), random)
    network.train(600)
    found = Sampler.drawn(target, Guess(network, target.coordinates, summaries), 16_384, random)
    predicted = Ridge().mean(prior.sample((4_000_000,), seed=0)).numpy()
    evidences = stats.norm.pdf(summaries.x.numpy().T, predicted, 0.02).mean(0)
    np.testing.assert_allclose(found.log_evidence, np.log(evidences), atol=0.04)
    assert found.effective_size.min() > 16_384 / 4


def test_many_need_no_search_and_agree_with_the_closed_form(model, monkeypatch):
    monkeypatch.setattr(smc, "temper", lambda *_: pytest.fail("searched"))
    data = draws(60, 1)[1]
    posteriors, (means, stds, evidences) = model.posteriors(data), map(np.array, zip(*map(exact, data), strict=True))
    found = posteriors.constraints()["a"]
    assert abs((found["mean"].numpy() - means[:, 0]) / stds[:, 0]).mean() < 0.08
    np.testing.assert_allclose(found["std"], stds[:, 0], rtol=0.12)
    np.testing.assert_allclose(posteriors.sample((2000,)).std(1), stds, rtol=0.15)
    assert np.median(abs(posteriors.log_evidence.numpy() - evidences)) < 0.1


def test_an_object_for_which_the_proposal_fails_gets_the_full_sampler(model, monkeypatch):
    data, proposed = draws(12, 1)[1], Amortised.proposed
    wanted = model.posteriors(data).constraints()["a"]

    def astray(self, x, levels):
        theta, log_density = proposed(self, x, levels)
        return theta + 30 * (x[:, :1, None] > 0), log_density

    monkeypatch.setattr(Amortised, "proposed", astray)
    posteriors = model.posteriors(data)
    assert ((posteriors.constraints()["a"]["mean"] - wanted["mean"]) / wanted["std"]).abs().max() < 0.2
    assert not any(posteriors.warnings)


def test_each_object_has_its_own_warnings(model):
    data = np.vstack([draws(20, 1)[1], [40.0, -30.0, 9.0], [1.5, 1.5, -2.0]])
    with pytest.warns(td.DelfiWarning, match="2 of 22 observations are flagged"):
        posteriors = model.posteriors(data)
    assert not any(posteriors.warnings[:20]) and "far from every simulation" in posteriors.warnings[20][0]
    assert any("No parameters within the prior" in text for text in posteriors.warnings[21])


def test_a_misfit_that_compression_hides_is_flagged_for_its_object():
    matrix = np.random.default_rng(0).normal(size=(40, 2))
    data = draws(10, 1, matrix)[1]
    data[3] += 1.5 * (np.eye(40) - matrix @ np.linalg.pinv(matrix)) @ np.random.default_rng(1).normal(size=40)
    with pytest.warns(td.DelfiWarning):
        flags = td.fit(*draws(500, 0, matrix), PRIOR).posteriors(data).flags
    assert flags["fit to the raw data"].nonzero().tolist() == [[3]]


def standard_target(size, log_likelihood):
    prior = td.Prior({f"p{i}": stats.norm() for i in range(size)})
    return smc.Target(prior, Unbounded.of(prior, CPU), log_likelihood)


def test_the_most_parameters_on_a_linear_gaussian():
    rng = np.random.default_rng(0)
    matrix, observed = 0.4 * (np.eye(100) + rng.normal(size=(100, 100)) / 20), 0.5 * rng.normal(size=100)
    noise = torch.distributions.Normal(torch.tensor(observed), NOISE)
    target = standard_target(100, lambda theta: noise.log_prob(theta @ torch.tensor(matrix).T).sum(2))
    found, (mean, std, evidence) = Sampler.of(target, Random(0, CPU)), exact(observed, matrix)
    samples = found.sample(4000, Random(1, CPU))[0].numpy()
    assert found.healthy and float(found.log_evidence) == pytest.approx(evidence, abs=0.05)
    assert abs((samples.mean(0) - mean) / std).max() < 0.1 and abs(samples.std(0) / std - 1).max() < 0.06


def test_two_evidences_that_differ_are_not_healthy(monkeypatch):
    target, temper = standard_target(2, lambda theta: -2 * theta.square().sum(2)), smc.temper
    assert Sampler.of(target, Random(0, CPU)).healthy
    monkeypatch.setattr(smc, "temper", lambda *given: ((found := temper(*given))[0], found[1] + 1.8, 100))
    assert not Sampler.of(target, Random(0, CPU)).healthy


def test_a_fixed_parameter_gives_the_nested_model(model):
    nested, shifted = model.posterior(fixed={"b": -0.5}), OBSERVED + 0.5 * MATRIX[:, 1]
    wanted = exact(shifted, MATRIX[:, :1])
    assert nested.names == ("a",) and nested.fixed == {"b": -0.5} and nested.warnings == []
    assert_moments(nested, *wanted)
    assert nested.log_evidence.value == pytest.approx(wanted[2], abs=0.15)
    assert td.bayes_factor(nested, model).value == pytest.approx(wanted[2] - exact()[2], abs=0.1)


@pytest.mark.parametrize("from_a_chain", [False, True])
def test_fixing_conditions_a_correlated_prior(model, from_a_chain):
    prior = stats.multivariate_normal([0, 0], [[0.25, 0.2], [0.2, 0.25]])
    prior = td.Prior.from_samples(prior.rvs(8000, 0), ["a", "b"]) if from_a_chain else td.Prior(prior, ["a", "b"])
    precision = 1 / 0.09 + MATRIX[:, 0] @ MATRIX[:, 0] / NOISE**2
    mean = (-0.4 / 0.09 + MATRIX[:, 0] @ (OBSERVED + 0.5 * MATRIX[:, 1]) / NOISE**2) / precision
    assert_moments(model.posterior(prior=prior, fixed={"b": -0.5}), mean, precision**-0.5)


@pytest.mark.parametrize(
    ("fixed", "error"),
    [
        ({"c": 1}, "unknown parameter"),
        ({"a": 3}, r"only within \[-2, 2\]"),
        ({"a": np.nan}, "value of a"),
        ({"a": 0, "b": 0}, "every parameter is fixed"),
        (["a"], "must be a dict"),
    ],
)
def test_bad_fixed_values(fixed, error):
    with pytest.raises(td.InputError, match=error):
        td.train(linear, PRIOR | {"a": stats.uniform(-2, 4)}, 50).posterior(OBSERVED, fixed=fixed)


def test_a_value_that_the_rounds_have_left_behind_is_flagged():
    model = td.train(linear, PRIOR, 600, observed=OBSERVED)
    with pytest.warns(td.DelfiWarning) as caught:
        model.posterior(fixed={"b": 2.5})
    assert any("outside the region" in str(each.message) for each in caught)


def test_experiments_must_fix_alike(model):
    first, other = model.posterior(fixed={"b": -0.5}), OBSERVED + 0.1
    with pytest.raises(td.InputError, match="has b fixed at -0.5"):
        td.joint([first, model.posterior(other)])
    shifted = np.concatenate([each + 0.5 * MATRIX[:, 1] for each in (OBSERVED, other)])
    both = td.joint([first, model.posterior(other, fixed={"b": -0.5})])
    assert_moments(both, *exact(shifted, np.vstack([MATRIX[:, :1]] * 2)))


def test_the_flag_that_fixes(cli, model):
    model.save("model")
    assert "b is fixed at -0.5" in cli("posterior", "model", "--fixed", "b=-0.5", "--derived", "c=a+b", "--out", "run")
    found = json.loads(Path("run/summary.json").read_text())["parameters"]
    assert list(found) == ["a", "c"] and found["c"]["mean"] == pytest.approx(found["a"]["mean"] - 0.5)
    assert "differs in fixed" in cli("posterior", "model", "--fixed", "b=0", "--out", "run", status=2)
    assert "needs a number" in cli("posterior", "model", "--fixed", "b=x", status=2)
