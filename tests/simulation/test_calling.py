"""The forms in which a simulator takes its parameters."""

import time
import warnings

import numpy as np
import pyro
import pytest
import torch
from cases import MATRIX, NOISE, PRIOR, assert_moments, linear
from pyro.distributions import Normal
from scipy import stats

import torchdelfi as td
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.calls import Call


def by_name(b=0.0, a=0.0, rng=None):
    return linear(np.stack([a, b], -1), rng)


def by_any_name(rng, **values):
    return linear(np.array([values["a"], values["b"]]), rng)


def as_a_dict(parameters, rng):
    return linear(np.array([parameters["a"], parameters["b"]]), rng)


def seed_first(seed, theta):
    return linear(theta, np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("simulator", "options"),
    [(by_name, {}), (by_name, {"batched": 7}), (by_any_name, {}), (as_a_dict, {}), (seed_first, {})]
    + [(lambda values, rng: by_name(**values, rng=rng), {"takes": "dict"})],
)
def test_each_parameter_reaches_its_place(simulator, options):
    expected = td.train(linear, PRIOR, 30, batched=options.get("batched", False)).training.x
    assert torch.equal(td.train(simulator, PRIOR, 30, **options).training.x, expected)


def test_a_single_parameter_is_still_a_vector():
    assert td.train(lambda mu, rng: rng.normal(mu[0]), {"mu": stats.norm()}, 30).record.failures == 0


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (lambda theta, key: 0, {}, "'key' gets no value.*`rng`"),
        (lambda a=0, B=0: 0, {}, "takes a by name, but has no argument for b"),
        (linear, {"takes": "tourch"}, "did you mean 'torch'"),
        (linear, {"timeout": -1}, "positive number of seconds"),
    ],
)
def test_a_form_that_cannot_work_gets_a_hint(simulator, options, message):
    with pytest.raises(td.InputError, match=message):
        td.train(simulator, PRIOR, 30, **options)


@pytest.mark.parametrize(("takes", "kind"), [("numpy", np.ndarray), ("torch", torch.Tensor)])
def test_a_stated_type_is_the_only_one_tried(takes, kind):
    seen = []
    with pytest.raises(td.SimulatorError, match="no attribute 'missing'"):
        td.train(lambda theta: seen.append(theta) or theta.missing, PRIOR, 30, takes=takes)
    assert {type(theta) for theta in seen} == {kind}


def test_a_call_that_fails_late_is_not_run_again(monkeypatch):
    monkeypatch.setattr("torchdelfi.simulation.forms._EARLY_SECONDS", 0.001)
    seeds = []

    def late(theta, seed):
        seeds.append(seed)
        time.sleep(0.002)
        return seed_first(seed, theta.numpy()) + (None if len(seeds) == 9 else 0)

    with pytest.warns(td.DelfiWarning, match="rejected a NumPy array late"):
        record = td.train(late, PRIOR, 30).record
    assert len(seeds) == len(set(seeds)) == 30 and (record.lost, record.failures) == (1, 1)


def test_a_run_on_the_cpu_never_starts_cuda(monkeypatch):
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: True)
    for name in ("init", "_lazy_init", "is_available"):
        monkeypatch.setattr(torch.cuda, name, lambda: pytest.fail("CUDA was touched"))
    waiting = torch.cuda._lazy_seed_tracker.get_calls()
    simulator = Simulator(lambda theta: theta + np.random.randn(), ["a"], False, torch.device("cpu"))
    assert simulator(Call(np.arange(1), td.Prior({"a": stats.norm()}).sample((1,)).numpy(), 0)).data is not None
    assert torch.cuda._lazy_seed_tracker.get_calls() == waiting


def test_bfloat16_is_read():
    summary = td.train(lambda theta: (theta + torch.randn(2)).bfloat16(), PRIOR, 30).training.x
    assert summary.isfinite().all() and torch.equal(summary, summary.bfloat16().double())


def with_a_deterministic_site(y=None):
    signal = pyro.deterministic("signal", 2 * pyro.sample("mu", Normal(0.0, 1.0)))
    pyro.sample("y", Normal(signal, 1.0), obs=y)


def with_two_data_sites(x=None, y=None):
    mu = pyro.sample("mu", Normal(0.0, 1.0))
    with pyro.plate("readings", 3):
        pyro.sample("x", Normal(mu, 1.0), obs=x)
    pyro.sample("y", Normal(pyro.sample("latent", Normal(mu, 0.6)), 0.8), obs=y)


@pytest.mark.parametrize(
    ("model", "observed", "mean"), [(with_a_deterministic_site, [1.0], 0.4), (with_two_data_sites, [1, 0, 0, 2], 0.6)]
)
def test_the_data_of_a_pyro_model_are_its_data_sites(model, observed, mean):
    assert_moments(td.train(model, {"mu": stats.norm()}, 800).posterior(observed), mean, 0.2**0.5)


def test_pyro_models_that_cannot_be_followed_are_refused():
    def with_a_factor(y=None):
        with_a_deterministic_site(y)
        pyro.factor("penalty", torch.tensor(-1.0))

    def unclear(first=None, second=None):
        pyro.get_param_store()
        with_two_data_sites(first, second)

    for model, message in ((with_a_factor, "pyro.factor"), (unclear, "which of the model's sites")):
        with pytest.raises(td.SimulatorError, match=message):
            td.train(model, {"mu": stats.norm()}, 30)


@pytest.mark.slow
def test_one_noise_for_a_whole_batch_is_named():
    assert td.train(linear, PRIOR, 200, batched=10).record.warnings == ()
    with pytest.warns(td.DelfiWarning, match="share their noise"):
        td.train(lambda theta, rng: theta @ MATRIX.T + rng.normal(0, NOISE, 3), PRIOR, 200, batched=10)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.slow
def test_a_misfit_far_from_the_posterior_is_not_taken_for_shared_noise(shared):
    def bowl(theta, rng):
        return np.hstack([theta, 30 * np.abs(theta) ** 1.5]) + rng.normal(0, 0.01, (1 if shared else len(theta), 2))

    with warnings.catch_warnings(action="ignore"):
        model = td.train(bowl, {"x": stats.uniform(-3, 6)}, 200, observed=[0.2, 2.683], batched=5)
    assert "near the posterior" in model.likelihood.description
    assert any("share their noise" in warning for warning in model.record.warnings) == shared
