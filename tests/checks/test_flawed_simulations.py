"""Mistakes that would otherwise give a wrong posterior in silence."""

import random
import sys

import numpy as np
import pytest
import torch
from cases import MATRIX, OBSERVED, PRIOR, draws, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.stats.outliers import marked_rows

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(("mark", "columns"), [(-999.0, slice(None)), (0.0, slice(None)), (-1e30, 1)])
def test_a_stand_in_for_failure_acts_as_nan(mark, columns):
    theta, data = draws(200)
    evidences = []
    for value in (np.nan, mark):
        data[::5, columns] = value
        posterior = td.fit(theta, data, PRIOR).posterior(OBSERVED)
        evidences.append(posterior.log_evidence.value)
    assert evidences[0] == pytest.approx(evidences[1], abs=1e-6)
    assert any("40 simulations repeat one value" in warning for warning in posterior.warnings)


def test_ordinary_repeats_are_no_stand_in():
    rng = np.random.default_rng(0)
    counts, clipped = rng.poisson(10 ** rng.uniform(-2, 6, (500, 1))), rng.normal(size=(500, 3)).clip(0)
    for rows, observed in ((counts, None), (rng.normal(size=(500, 1)).round(3), None), (clipped, torch.zeros(3))):
        assert not marked_rows(torch.tensor(rows).double(), observed).any()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda theta, data: (theta, data[::-1]), "no clear dependence"),
        (lambda theta, data: (theta, theta @ MATRIX.T[:, :2] + 0.1), "no noise"),
        (lambda theta, data: (theta * [1, 1000], data), "outside the prior of b"),
    ],
)
def test_the_cause_is_named(spoil, message):
    prior = {"a": stats.norm(), "b": stats.uniform(-2, 4)}
    assert td.fit(*draws(100), prior).record.warnings == ()
    with pytest.warns(td.DelfiWarning, match=message):
        td.fit(*spoil(*draws(100)), prior)


def with_a_module_generator(theta):
    return linear(theta, RNG)


class WithItsOwnGenerators:
    def __init__(self):
        self.legacy, self.python, self.torch = np.random.RandomState(0), random.Random(0), torch.Generator()

    def __call__(self, theta):
        noise = self.legacy.randn(), self.python.gauss(0, 1), float(torch.randn((), generator=self.torch))
        return MATRIX @ np.asarray(theta) + noise


@pytest.mark.parametrize("simulator", [with_a_module_generator, WithItsOwnGenerators()])
def test_kept_generators_give_the_same_distinct_noise_everywhere(simulator):
    before = RNG.bit_generator.state
    alone, shared = (td.train(simulator, PRIOR, 60, workers=workers).training for workers in (1, 2))
    assert torch.equal(alone.x, shared.x)
    assert len(np.unique((shared.x.numpy() - shared.theta.numpy() @ MATRIX.T).round(9))) == 180
    assert RNG.bit_generator.state == before


def test_a_simulator_that_exits_has_failed():
    with pytest.raises(td.SimulatorError, match="SystemExit: 3"):
        td.train(lambda theta: sys.exit(3), PRIOR, 50)
