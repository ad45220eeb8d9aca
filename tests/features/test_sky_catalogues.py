"""Catalogues on the sky: which columns are positions, and the unit and the range of their angles."""

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import torch
from astropy.coordinates import Longitude
from astropy.table import QTable, Table
from scipy import stats

import torchdelfi as td
from torchdelfi.data.reading import observation
from torchdelfi.features.positions import clustered_columns
from torchdelfi.io.observed import ObservationFile

pytestmark = pytest.mark.slow

PRIOR = {"share": stats.uniform(0, 1)}
THETA = np.random.default_rng(0).uniform(size=(120, 1))


def galaxies(share, rng, count=600):
    """Over 60° by 50° across RA = 0, with a share of the objects in groups of five."""
    grouped = 5 * int(share * count / 5)
    groups = rng.random((grouped // 5, 3)).repeat(5, 0) + 0.01 * rng.normal(size=(grouped, 3))
    x, y, z = np.vstack([groups % 1, rng.random((count - grouped + rng.integers(20), 3))]).T
    return pd.DataFrame({"ra": (60 * x - 30) % 360, "dec": 50 * y - 10, "z": 0.2 + 0.4 * z})


def suite(change):
    rng = np.random.default_rng(1)
    return [change(galaxies(share, rng)) for (share,) in THETA]


def in_radians(table):
    return table.assign(ra=np.radians(table["ra"]), dec=np.radians(table["dec"]))


def centred(table):
    return table.assign(ra=Longitude(table["ra"], u.deg).wrap_at(180 * u.deg).deg)


def with_unit(table, unit, dec_unit=None):
    angles = {
        "ra": (table["ra"].to_numpy() * u.deg).to(unit),
        "dec": (table["dec"].to_numpy() * u.deg).to(dec_unit or unit),
    }
    return QTable(angles | {"z": table["z"].to_numpy()})


def blurred(table):
    noise = np.random.default_rng(int(1e6 * table["z"].sum())).normal(0, 0.1, len(table))
    return table[["ra", "dec"]].assign(photoz=table["z"] + noise)


OBSERVED = galaxies(0.5, np.random.default_rng(2))
FORMS = {
    "distance": lambda table: table[["ra", "dec"]].assign(distance=3000 * table["z"]),
    "cz": lambda table: table[["dec", "ra"]].assign(cz_err=table["z"][::-1].to_numpy(), cz=3e5 * table["z"]),
    "photoz": blurred,
    "alone": lambda table: table[["ra", "dec"]],
    "alone, in radians": lambda table: in_radians(table)[["ra", "dec"]],
    "radians": lambda table: in_radians(centred(table)),
    "radians without names": lambda table: in_radians(centred(table)).to_numpy(),
    "radians with a unit": lambda table: with_unit(table, u.rad),
}


@pytest.mark.parametrize("form", FORMS)
def test_clustering_is_read_from_any_positions_on_the_sky(form):
    model = td.fit(THETA, suite(FORMS[form]), PRIOR)
    found = model.posterior(FORMS[form](OBSERVED)).constraints()["share"]
    assert "on the sky" in model.compressor.description
    kinds = " ".join(reading.reader.kind for reading in model.compressor.features.readings)
    assert ("(ra, dec)" if "alone" in form else "(ra, dec, cz)" if form == "cz" else "") in kinds
    assert "dec, ra)" not in kinds and "cz_err)" not in kinds
    assert found["std"] < 0.07 and abs(found["mean"] - 0.5) < 3 * found["std"]  # the prior's is 0.29


def test_named_angles_are_read_though_a_few_catalogues_hide_their_clustering():
    def faint(share, rng):
        """A wave across the field with a random phase, which adds few close pairs."""
        x, y = rng.random((2, 1200))
        is_kept = rng.random(len(x)) < (1 + 0.3 * share * np.sin(2 * np.pi * (3 * x + rng.random()))) / 2
        return pd.DataFrame({"ra": 100 + 40 * x[is_kept], "dec": 40 * y[is_kept] - 20})

    rng = np.random.default_rng(0)
    tables = [faint(share, rng) for (share,) in THETA]
    assert clustered_columns([table.to_numpy() for table in tables], ["x", "y"]) is None
    assert "density of (ra, dec) on the sky" in td.fit(THETA, tables, PRIOR).compressor.description


def moments(table):
    return np.array([np.mean(np.array(table[name])) for name in ("ra", "dec")])


def values(model, observed):
    return model.log_likelihood(THETA[:3], observed)


WRITINGS = {
    "degrees": lambda table: table,
    "±180": centred,
    "radians": in_radians,
    "±π": lambda table: in_radians(centred(table)),
    "rad": lambda table: with_unit(table, u.rad),
    "deg": lambda table: with_unit(centred(table), u.deg),
    "hours": lambda table: with_unit(table, u.hourangle, u.deg),
    "lists": lambda table: {name: column.to_numpy() for name, column in in_radians(table).items()},
}


@pytest.mark.parametrize("simulated", WRITINGS)
def test_an_observation_takes_the_unit_and_the_range_of_the_simulations(simulated, tmp_path):
    simulations, own = suite(WRITINGS[simulated]), WRITINGS[simulated](OBSERVED)
    td.fit(THETA, simulations, PRIOR, compressor=(moments, "none")).save(tmp_path / "model")
    model = td.load(tmp_path / "model", compressor=moments)
    for name, write in WRITINGS.items():
        torch.testing.assert_close(values(model, write(OBSERVED)), values(model, own), msg=name)
    trained = td.fit(THETA, simulations, PRIOR, observed=centred(OBSERVED), compressor=(moments, "none"))
    np.testing.assert_allclose(trained.observed_summary, moments(own))


@pytest.mark.parametrize("suffix", ["fits", "ecsv"])
def test_the_unit_in_a_file(suffix, tmp_path):
    model = td.fit(THETA, suite(centred), PRIOR, compressor=(moments, "none"))

    def summaries(observed):
        return model.compressor.summaries(observation(observed, model.layout)).x

    for table, unit in ((OBSERVED, u.arcmin), (OBSERVED[:2], u.rad)):
        Table(with_unit(table, unit)).write(path := tmp_path / f"galaxies.{suffix}", overwrite=True)
        torch.testing.assert_close(*map(summaries, (ObservationFile(path), centred(table))))


def test_a_small_field_in_degrees_and_another_field_stay_as_they_are():
    def small(table):
        return table.assign(ra=centred(table)["ra"] / 30 + 1, dec=table["dec"] / 40)

    model = td.fit(THETA, suite(small), PRIOR, compressor=(moments, "none"))
    for table in (small(OBSERVED), small(OBSERVED) + [150, 2, 0]):
        np.testing.assert_allclose(model.compressor(table), moments(table))


def test_lists_with_units_and_offsets_in_arcseconds():
    lists = WRITINGS["lists"]
    model = td.fit(THETA, suite(lambda table: dict(centred(table))), PRIOR, compressor=(moments, "none"))
    few = {name: column[:2] * (1 if name == "z" else u.rad) for name, column in lists(OBSERVED).items()}
    np.testing.assert_allclose(model.compressor(few), moments(centred(OBSERVED[:2])))
    offsets = {name: column.to_numpy() * (1 if name == "z" else u.arcsec) for name, column in centred(OBSERVED).items()}
    np.testing.assert_allclose(model.compressor(offsets), moments(centred(OBSERVED)))
