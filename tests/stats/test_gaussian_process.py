"""The interpolator of the emulator, and the small numerics around it."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchdelfi.stats.covariance_shrinkage import tyler
from torchdelfi.stats.gaussian_process import Interpolator
from torchdelfi.stats.linalg import quartimax


def function(points):
    return torch.stack([points.sum(1).sin(), points[:, 0].exp() * points[:, 1], points[:, 2].cos()], 1)


def uniform(rows, seed, reach=1.0):
    return torch.from_numpy(np.random.default_rng(seed).uniform(-reach, reach, (rows, 3)))


def fitted(points, values, radii=None):
    radii = torch.full((len(points),), 0.5).double() if radii is None else radii
    return Interpolator(points, radii, values, 1e-4).fit(values)


def test_a_smooth_function_is_interpolated_and_its_errors_are_those_of_new_points():
    process, errors = fitted(points := uniform(150, 0), function(points))
    new = (function(tests := uniform(1000, 1)) - process(tests)).norm(dim=1).median()
    assert new < 2e-3 and 0.5 < errors.norm(dim=1).median() / new < 2


def test_distant_points_do_not_spoil_the_region():
    points = torch.cat([uniform(100, 0), uniform(200, 2, 8.0)])
    process, tests = fitted(points, function(points), points.norm(dim=1) / 3**0.5)[0], uniform(500, 1)
    everywhere = fitted(points, function(points))[0]
    near, whole = ((function(tests) - each(tests)).norm(dim=1).median() for each in (process, everywhere))
    assert near < 0.01 and near < whole / 3


def test_one_glitch_is_left_out():
    values = function(points := uniform(150, 0))
    values[7] += 50
    process, tests = fitted(points, values)[0], uniform(500, 1)
    assert (function(tests) - process(tests)).norm(dim=1).median() < 0.1


def test_mixing_the_outputs_commutes_with_the_process():
    process, matrix = fitted(points := uniform(40, 0), function(points))[0], uniform(3, 3)[:, :2]
    torch.testing.assert_close(process.mixed(matrix, matrix[:, 0])(points), (process(points) - matrix[:, 0]) @ matrix)


def test_tylers_scatter_has_the_shape_of_heavy_tailed_rows():
    shape = np.array([[2.0, 1.2], [1.2, 1.0]])
    found = tyler(torch.from_numpy(stats.multivariate_t(shape=shape, df=1).rvs(3000, np.random.default_rng(0))))
    np.testing.assert_allclose(found / found[1, 1], shape, rtol=0.1)


@pytest.mark.parametrize("angle", [0.1, 0.7, 1.2])
def test_quartimax_separates_two_groups(angle):
    turn = torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    loadings = (torch.eye(2).repeat_interleave(10, 0) @ turn).double()
    assert (loadings @ quartimax(loadings)).abs().amin(1).max() < 1e-6
