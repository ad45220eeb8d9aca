"""Angles that are not declared periodic."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchdelfi as td
from torchdelfi.core.simulations import Simulations
from torchdelfi.inference.angles import with_found_angles

TIMES = np.linspace(0, 1, 24)
PRIOR = {"a": stats.uniform(0, 2 * np.pi), "b": stats.uniform(1, 2)}


def wave(a, b):
    return b * np.sin(4 * np.pi * TIMES + a)


def found(mean, seed, size=250, prior=PRIOR, noise=1.0):
    parameters = td.Parameters(prior)
    theta = parameters.whole.sample((size,), seed=seed)
    x = np.random.default_rng(seed).normal(mean(*theta.numpy().T[:, :, None]), noise)
    return with_found_angles(parameters, Simulations.of(theta, torch.from_numpy(x)))[0].inferred.periodic


@pytest.mark.parametrize("mean", [wave, lambda a, b: np.exp(3 * np.cos(2 * np.pi * TIMES - a)) / 5 + b])
def test_a_periodic_simulator_is_recognised(mean):
    assert [found(mean, seed) for seed in range(5)] == [("a",)] * 5


def test_degrees_are_recognised_and_other_ranges_are_not_tested():
    assert found(lambda a, b: wave(np.radians(a), b), 0, prior=PRIOR | {"a": stats.uniform(-180, 360)}) == ("a",)
    assert found(lambda a, b: wave(2 * np.pi * a, b), 0, prior=PRIOR | {"a": stats.uniform()}) == ()


@pytest.mark.parametrize(
    "mean",
    [
        lambda a, b: b + 0 * TIMES,
        lambda a, b: 0.1 * a * TIMES + b,
        lambda a, b: wave(a / 2, b),
        lambda a, b: wave(0.85 * a, b),
        lambda a, b: wave(a, b) + a * (TIMES == 0),
    ],
    ids=["idle", "a faint slope", "half a turn", "nearly a turn", "a jump in one value"],
)
@pytest.mark.parametrize("size", [250, 1000])
def test_a_range_of_one_turn_is_not_enough(mean, size):
    assert [found(mean, seed, size) for seed in range(5)] == [()] * 5


def test_too_few_simulations_decide_nothing():
    assert found(wave, 0, size=15) == ()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_posterior_at_one_bound_has_its_share_at_the_other(seed, tmp_path):
    observed, grid = wave(0.08, 3.0), np.linspace(0, 2 * np.pi, 4001)
    exact = np.exp(-0.5 * np.square(wave(grid[:, None], 3.0) - observed).sum(1))
    model = td.train(lambda a, rng: rng.normal(wave(a, 3.0)), {"a": PRIOR["a"]}, 1000, observed=observed, seed=seed)
    model.save(tmp_path / "model.safetensors")
    samples = td.load(tmp_path / "model.safetensors").posterior().sample((4000,))
    assert "periodic in a" in " ".join(model.record.notes) and 0 <= samples.min() < samples.max() <= 2 * np.pi
    assert (samples > np.pi).double().mean() == pytest.approx(exact[grid > np.pi].sum() / exact.sum(), abs=0.05)
