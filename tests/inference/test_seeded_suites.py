"""`fit(seeds=)`: suites that were run with paired or fixed seeds."""

import curved
import numpy as np
import pandas as pd
import pytest
import torch
from curved import NOISE, exact, is_emulated, lost, mean, simulator
from scipy import stats

import torchdelfi as td
from torchdelfi.core.tensors import CPU
from torchdelfi.inference.seeded_suite import SuiteSeeds

pytestmark = pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")

REACH = 0.8  # of the box around the truth, in which the standard normal prior is kept
PRIOR = {name: stats.truncnorm(at - REACH, at + REACH) for name, at in zip(curved.NAMES, curved.TRUTH, strict=True)}


def suite(seeds, function=simulator, fiducial=False):
    theta = curved.TRUTH + np.random.default_rng(5).uniform(-REACH, REACH, (len(seeds), 6))
    if fiducial:
        theta[seeds > 0] = curved.TRUTH + 0.3
    return theta, np.array(
        [function(row, np.random.default_rng(seed + 9)) for row, seed in zip(theta, seeds, strict=True)]
    )


def fit(seeds, **options):
    return td.fit(*suite(seeds, **options), PRIOR, observed=curved.OBSERVED, seeds=seeds)


FIXED = np.r_[np.zeros(300, int), 1 + np.arange(200)]


@pytest.mark.slow
def test_a_fixed_seed_gives_the_mean_and_the_others_the_noise():
    model = fit(FIXED)
    assert is_emulated(model) and lost(model) < 0.2 and len(model.training) == 200
    assert "300 rows have a fixed seed" in " ".join(model.record.notes)
    assert lost(td.fit(*suite(FIXED), PRIOR, observed=curved.OBSERVED)) > 5 * lost(model)  # if they are not declared


@pytest.mark.slow
def test_the_noise_may_come_from_one_fiducial_point():
    model = fit(FIXED, fiducial=True)
    assert is_emulated(model) and lost(model) < 0.25 and "all at one point" in " ".join(model.record.notes)


def test_one_point_is_refused_if_the_noise_changes():
    def growing(theta, rng):
        return rng.normal(mean(theta) / 20, NOISE * np.exp(theta[0]))

    with pytest.raises(td.InputError, match="size of the noise depends on the parameters"):
        fit(FIXED, function=growing, fiducial=True)


@pytest.mark.slow
def test_seeds_that_each_serve_many_points_count_once():
    model = fit(np.arange(600) % 40)
    assert model.record.groups == 40
    assert (model.posterior().sample((4000,)).std(0) / exact().std(0)).min() > 0.85


def test_chains_of_seeds_and_runs_are_one_group():
    seeds, runs = np.arange(100) // 2, (np.arange(100) + 1) // 2 + 100 * (np.arange(100) // 4)
    groups = SuiteSeeds.of(seeds, runs, 100, CPU).groups.reshape(25, 4)
    assert (groups == groups[:, :1]).all() and len(groups.unique()) == 25


def test_seeds_that_all_differ_change_nothing():
    theta, data = suite(np.arange(60))
    with_seeds, without = (td.fit(theta, data[:, :3], PRIOR, seeds=seeds) for seeds in (np.arange(60), None))
    assert torch.equal(*(each.likelihood.density.coefficients for each in (with_seeds, without)))


@pytest.mark.parametrize(
    ("seeds", "cause"),
    [
        (np.zeros(60), "only 1 independent draw"),
        (np.r_[np.zeros(55), 1:6], "only 5 independent draw"),
        (np.arange(59), "one label for each of 60"),
        (np.r_[np.nan, 1:60], "seeds has NaN in row 0"),
    ],
)
def test_seeds_without_enough_noise_or_of_a_wrong_shape_are_refused(seeds, cause):
    with pytest.raises(td.InputError, match=cause):
        td.fit(*suite(np.arange(60)), PRIOR, seeds=seeds)


@pytest.mark.slow
def test_the_command_reads_them_from_a_column(cli, tmp_path, small_triangles):
    theta, data = suite(FIXED)
    pd.DataFrame(theta, columns=curved.NAMES).assign(seed=FIXED + 2**60).to_csv("theta.csv", index=False)
    np.save("data.npy", data)
    np.save("observed.npy", curved.OBSERVED)
    lines = (
        f"{name}: {{uniform: [{at - REACH}, {at + REACH}]}}\n" for name, at in zip(PRIOR, curved.TRUTH, strict=True)
    )
    (tmp_path / "prior.yaml").write_text("".join(lines))
    files = "--theta theta.csv --data data.npy --observed observed.npy --prior prior.yaml --seeds theta.csv:seed"
    assert "300 rows have a fixed seed" in " ".join(cli("fit", *files.split()).split())
