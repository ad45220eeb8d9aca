"""Catalogues with known columns, and the order of a table's rows."""

import numpy as np
import pandas as pd
import pytest
import torch
from cases import assert_moments, flagged
from scipy import stats

import torchdelfi as td
from torchdelfi.data.reading import many_simulations
from torchdelfi.data.row_keys import RowKeys
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.detrended import DetrendedObjects

Z = np.sort(np.random.default_rng(0).uniform(0.01, 1, 150))
ERRORS = np.random.default_rng(1).uniform(0.05, 0.3, 150)
PRIOR = dict.fromkeys(["offset", "slope"], stats.norm(0, 0.1))


def hubble(theta, rng, z=Z):
    """The magnitudes span ten, a hundred times their noise."""
    return pd.DataFrame({"z": z, "error": ERRORS, "m": rng.normal(5 * np.log10(z) + theta[0] + theta[1] * z, ERRORS)})


def shuffled(table, rng):
    return table.iloc[rng.permutation(len(table))].reset_index(drop=True)


def exact(table):
    design = np.c_[np.ones(len(table)), table.z] / table.error.to_numpy()[:, None]
    covariance = np.linalg.inv(100 * np.eye(2) + design.T @ design)
    return covariance @ design.T @ ((table.m - 5 * np.log10(table.z)) / table.error), np.sqrt(covariance.diagonal())


def readers(make, count=32):
    rng = np.random.default_rng(0)
    return [each.reader for each in ByPart.of(many_simulations([make(rng) for _ in range(count)], "the data")).readings]


FORMS = {
    "as it stands": (hubble, {}),
    "given": (hubble, {"given": ["z", "error"]}),
    "shuffled": (lambda theta, rng: shuffled(hubble(theta, rng), rng), {"given": ["z", "error"]}),
    "new redshifts, sorted": (
        lambda theta, rng: hubble(theta, rng, np.sort(rng.uniform(0.01, 1, 150))),
        {"given": ["z", "error"]},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_a_table_gives_the_exact_posterior_in_any_order_of_its_rows(form):
    simulator, options = FORMS[form]
    model, observed = td.train(simulator, PRIOR, 600, **options), hubble([0.1, -0.1], np.random.default_rng(5))
    rounded = shuffled(observed.round(6), np.random.default_rng(0))
    assert torch.allclose(model.compressor(rounded)[:2], model.compressor(observed)[:2], atol=1e-2)
    assert_moments(posterior := model.posterior(rounded), *exact(observed), shift=0.4, width=0.2)
    assert not flagged(posterior.findings)


def test_columns_that_never_change_are_context_in_any_order():
    (reader, *_) = readers(lambda rng: shuffled(hubble(rng.normal(0, 0.1, 2), rng), rng))
    assert isinstance(reader, DetrendedObjects) and (reader.known, reader.measured) == ((0, 1), (2,))
    residuals = reader._residuals(hubble([0, 0], np.random.default_rng(1)).to_numpy())[1] * reader.of_measured.scale
    assert np.std(residuals.numpy()[:, 0] / ERRORS) == pytest.approx(1, abs=0.15)


def test_a_light_curve_keeps_its_order_beside_a_constant_column():
    def curve(rng):
        return pd.DataFrame({"t": Z, "flux": rng.normal(np.sin(rng.uniform(20, 40) * Z), 0.3)})

    assert not any(isinstance(reader, DetrendedObjects) for reader in readers(curve))


def marked(times, rng):
    return np.c_[times, rng.normal(3 * times)]


SORTED = {
    "independent": (lambda rng, n: marked(np.sort(rng.beta(2, 3, n)), rng), False),
    "rounded": (lambda rng, n: marked(np.sort(rng.beta(2, 3, n)).round(3), rng), False),
    "regular": (lambda rng, n: marked(rng.gamma(3, 1 / (3 * n), n).cumsum(), rng), True),
    "in bursts": (
        lambda rng, n: marked(np.sort(np.repeat(rng.random(n // 4), 4) + rng.normal(0, 1e-3, n // 4 * 4)), rng),
        True,
    ),
    "correlated marks": (
        lambda rng, n: np.c_[np.sort(rng.random(n)), np.convolve(rng.normal(size=n), [1, 1, 1], "same")],
        True,
    ),
}


@pytest.mark.parametrize("kind", SORTED)
def test_a_sorted_column_is_a_time_only_if_the_order_carries_information(kind):
    make, are_events = SORTED[kind]
    (reader, *_) = readers(lambda rng: make(rng, rng.poisson(120)))
    assert (reader.time == 0) == are_events and reader.is_unordered != are_events


def test_rows_are_matched_by_their_keys_and_other_rows_are_left_alone():
    table = np.c_[[3.0, 1, 1, 2], [10.0, 20, 30, 40]]
    keys = RowKeys.of(np.stack([table, table + [0, 1]]))
    assert np.array_equal(keys.aligned(table[[1, 3, 2, 0]] + [1e-4, 0])[:, 1], table[:, 1])
    other = np.c_[[1.0, 3, 3, 2], table[:, 1]]
    assert keys.aligned(other) is other and RowKeys.of(np.stack([table, table + 1])) is None


@pytest.mark.slow
def test_a_sorted_observation_of_unsorted_objects_raises_no_alarm():
    model = td.train(lambda theta, rng: rng.normal(theta[0], 1, (200, 2)), {"mu": stats.norm()}, 300)
    objects = np.random.default_rng(0).normal(0.5, 1, (200, 2))
    assert not flagged(model.posterior(objects[objects[:, 0].argsort()]).findings)
