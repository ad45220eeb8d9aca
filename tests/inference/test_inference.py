"""`train`, its rounds and its posteriors."""

import random

import numpy as np
import pyro
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, flagged, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU


def with_torch(theta):
    return torch.tensor(MATRIX, dtype=torch.float32) @ theta + NOISE * torch.randn(3)


def with_seed(theta, seed):
    return linear(theta, np.random.RandomState(seed)).tolist()


def with_globals(theta):
    return MATRIX @ theta + NOISE * np.array([np.random.randn(), random.gauss(0, 1), float(torch.randn(()))])


def pyro_sites():
    theta = torch.stack([pyro.sample(name, pyro.distributions.Normal(0.0, 1.0)) for name in "ab"], -1)
    mean = theta @ torch.tensor(MATRIX.T, dtype=theta.dtype)
    pyro.sample("x", pyro.distributions.Normal(mean, NOISE).to_event(1), obs=torch.tensor(OBSERVED))


def pyro_argument(theta):
    return pyro.sample("x", pyro.distributions.Normal(theta @ torch.tensor(MATRIX.T), NOISE).to_event(1))


@pytest.mark.parametrize(
    ("simulator", "batched"),
    [(with_torch, False), (with_seed, False), (with_globals, False), (linear, 64), (pyro_sites, False)]
    + [(pyro_sites, True), (pyro_argument, True)],
)
def test_each_form_of_simulator(simulator, batched):
    model = td.train(simulator, PRIOR, 800, batched=batched)
    assert_moments(model.posterior(torch.tensor(OBSERVED, dtype=torch.float32)), *exact())


def test_training_is_silent_and_changes_no_global_state(tmp_path, monkeypatch, capfd):
    def state():
        return np.random.get_state()[1].tolist(), torch.get_rng_state().tolist(), random.getstate()

    monkeypatch.chdir(tmp_path)
    before = state()
    first, again, other = (
        td.train(with_globals, PRIOR, 200, seed=s).posterior(OBSERVED).sample((9,)) for s in (0, 0, 1)
    )
    assert state() == before
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert list(tmp_path.iterdir()) == [] and capfd.readouterr() == ("", "")


def test_log_prob_is_the_exact_density(model):
    points = np.array([[0.6, -0.4], [0.4, -0.2], [0.9, -0.6]])
    covariance = np.linalg.inv(np.eye(2) + MATRIX.T @ MATRIX / NOISE**2)
    expected = stats.multivariate_normal(exact()[0], covariance).logpdf(points)
    np.testing.assert_allclose(model.posterior().log_prob(points), expected, atol=0.2)


def test_samples_are_distinct_and_have_the_shape_asked_for(model):
    posterior = model.posterior()
    assert posterior.sample().shape == (2,) and posterior.sample((3, 4)).shape == (3, 4, 2)
    assert len(posterior.sample((10_000,)).unique(dim=0)) > 9900
    assert torch.equal(posterior.sample((5,), seed=1), posterior.sample((5,), seed=1))


def test_the_means_of_samples_scatter_as_those_of_independent_ones(model):
    """Quasi-random samples scatter less, and would get a C2ST below a half."""
    posterior = model.posterior()
    sets = torch.stack([posterior.sample((256,), seed=seed) for seed in range(200)])
    ratios = 256 * sets.mean(1).var(0) / sets.flatten(0, 1).var(0)
    assert ((ratios > 0.7) & (ratios < 1.35)).all()  # three standard errors


def test_the_means_of_evenly_spread_samples_scatter_less(model):
    sampler = model.posterior().sampler
    sets = torch.cat([sampler.sample(256, Random(seed, CPU), evenly=True) for seed in range(200)])
    assert (256 * sets.mean(1).var(0) / sets.flatten(0, 1).var(0) < 0.5).all()  # 1 for independent ones


def test_a_narrower_prior(model):
    mean, std, _ = exact()
    posterior = model.posterior(prior={"b": stats.norm(), "a": stats.truncnorm(0.7, np.inf)})
    cut = stats.truncnorm((0.7 - mean[0]) / std[0], np.inf, mean[0], std[0])
    assert posterior.constraints()["a"]["mean"] == pytest.approx(cut.mean(), abs=0.03)
    assert posterior.log_prob([0.6, 0.0]) == -np.inf
    bounded = td.fit(*draws(200), {"a": stats.uniform(-1, 2), "b": stats.norm()})
    with pytest.raises(td.InputError, match="prior of a reaches beyond"):
        bounded.posterior(OBSERVED, prior=PRIOR)


def test_an_external_likelihood(model):
    posterior = model.posterior(log_likelihood=lambda theta: stats.norm.logpdf(0.2, theta[:, 0], NOISE))
    expected = exact(np.append(OBSERVED, 0.2), np.vstack([MATRIX, [1, 0]]))
    assert_moments(posterior, *expected)
    assert posterior.log_evidence.value == pytest.approx(expected[2], abs=0.15)


@pytest.fixture(scope="module")
def in_rounds():
    return td.train(linear, PRIOR, 800, observed=OBSERVED, rounds=4)


def test_rounds_focus_and_keep_the_evidence(in_rounds):
    training = in_rounds.training
    assert training.round.bincount().tolist() == [200] * 4
    assert (training.theta[training.round == 3].std(0) < 0.7).all()
    posterior = in_rounds.posterior()
    assert_moments(posterior, *exact())
    assert posterior.log_evidence.value == pytest.approx(exact()[2], abs=0.15)


def test_rounds_keep_the_long_tail_of_a_curved_posterior():
    """Given the data, a is a unit Gaussian and b is about its square."""

    def simulator(theta, rng):
        a, b = theta.T
        return rng.normal(np.c_[a, b - a**2], [1.0, 0.2])

    prior = {"a": stats.uniform(-10, 20), "b": stats.uniform(-20, 60)}
    model = td.train(simulator, prior, 4000, observed=[0.0, 0.0], batched=True, rounds=2)
    a = model.posterior().sample((20_000,))[:, 0].numpy()
    assert (abs(a) > 2.5).mean() == pytest.approx(2 * stats.norm.sf(2.5), rel=0.4)


def test_a_model_from_rounds_warns_outside_its_region(in_rounds):
    with pytest.warns(td.DelfiWarning, match="outside the region"):
        assert "valid region" in flagged(in_rounds.posterior(MATRIX @ [-1.5, 1.5]).findings)


def test_rounds_stop_on_convergence():
    model = td.train(linear, PRIOR, 5000, observed=OBSERVED, rounds=td.Rounds(10, tolerance=0.05))
    assert model.record.simulations == 500 * model.record.rounds < 5000
    assert model.record.moves[-1] < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rounds": 2}, "need an observation"),
        ({"rounds": 2, "observed": OBSERVED, "estimator": "gmm"}, "cannot train in rounds"),
        ({"estimator": "mnd"}, "unknown estimator"),
        ({"compressor": "lineer"}, "did you mean 'linear'"),
        ({"simulations": 10**12}, "between 20 and 10,000,000"),
        ({"simulations": 100.5}, "whole number"),
        ({"observed": [0, np.inf, 0]}, "NaN or infinity at index 1"),
        ({"observed": [0, 1]}, "observation has 2 values, but the simulator returns 3"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_arguments_are_refused_before_the_budget_is_spent(options, message):
    calls = []
    with pytest.raises(td.InputError, match=message):
        td.train(lambda theta, rng: calls.append(1) or linear(theta, rng), PRIOR, **options)
    assert len(calls) <= 1
