"""Cells around separated clusters, and a Gaussian process in each."""

import numpy as np
import pytest
import torch

from torchdelfi.selection.focus import focus_of, islands_of
from torchdelfi.stats.experts import LocalInterpolators
from torchdelfi.stats.gaussian_process import Interpolator
from torchdelfi.stats.partition import Partition


def clusters(centres, sizes, rng, width=1.0):
    points = [
        centre + width * rng.normal(size=(size, len(centre))) for centre, size in zip(centres, sizes, strict=True)
    ]
    return torch.from_numpy(np.concatenate(points)), torch.from_numpy(np.repeat(np.arange(len(sizes)), sizes))


@pytest.mark.parametrize(("rows", "dimensions"), [(40, 5), (60, 2), (150, 15), (600, 2), (2000, 20)])
def test_one_cluster_is_left_whole(rows, dimensions):
    rng = np.random.default_rng(0)
    draws = rng.normal, rng.uniform, rng.exponential, lambda size: rng.standard_t(4, size)
    counts = [len(Partition.of(torch.from_numpy(draw(size=(rows, dimensions))))) for draw in draws for _ in range(20)]
    assert counts == [1] * 80


def test_repeated_points_are_no_clusters():
    points = torch.from_numpy(np.random.default_rng(0).random((20, 90, 3)))
    assert [len(Partition.of(each.repeat(2, 1))) for each in points] == [1] * 20


def test_each_cluster_gets_a_cell_and_the_cells_tile_space():
    rng = np.random.default_rng(0)
    points, labels = clusters([[0, 0, 0], [15, 0, 0], [30, 0, 0], [15, 0, 20]], [200, 60, 100, 50], rng)
    cells = Partition.of(points)
    assert len(cells) == len({*zip(cells.index(points).tolist(), labels.tolist(), strict=True)}) == 4
    assert (cells.masks(torch.from_numpy(rng.normal(0, 50, (500, 3)))).sum(0) == 1).all()


def test_a_process_for_each_mode_is_far_more_accurate_than_one_for_both():
    rng, centres = np.random.default_rng(0), [[0, 0, 0, 0], [60, 60, 0, 0]]
    (points, labels), (tests, of_tests) = clusters(centres, [60, 40], rng), clusters(centres, [50, 50], rng)
    forms = torch.from_numpy(rng.normal(size=(2, 4, 4)))

    def function(points, labels):
        offsets = points - torch.tensor(centres)[labels]
        return torch.einsum("ni,nij,nj->n", offsets, forms[labels], offsets)[:, None]

    arguments = points, torch.full((100,), 0.5).double(), function(points, labels), 1e-3
    fits = LocalInterpolators(Partition.of(points), *arguments), Interpolator(*arguments)
    local, single = ((each.fit(arguments[2])[0](tests) - function(tests, of_tests)).std() for each in fits)
    assert local < 0.01 and single > 10 * local


def test_islands_hold_a_small_mode_and_not_the_sea_around_it():
    rng, centres = np.random.default_rng(0), [[0.1, 0.5, 0.5], [0.3, 0.5, 0.5]]
    modes, fresh = clusters(centres, [340, 40], rng, 0.01)[0], clusters(centres, [500, 500], rng, 0.007)[0]
    theta, sea = torch.cat([modes, torch.from_numpy(rng.random((20, 3)))]), torch.from_numpy(rng.random((20_000, 3)))
    islands = islands_of(theta, torch.ones(400))
    assert (
        islands.contains(fresh).double().mean()
        > 0.99
        > focus_of(theta, torch.ones(400)).contains(fresh).double().mean()
    )
    assert islands.contains(sea).double().mean() < 0.01
