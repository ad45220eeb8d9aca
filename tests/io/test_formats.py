"""Conventions within binary files, catalogues in one file, subfolders and globs, and numbers of any size."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow
import pytest
from astropy.io import fits
from cases import OBSERVED, PRIOR, assert_moments, draws, exact
from pyarrow import parquet
from scipy import io

import torchdelfi as td
from torchdelfi.cli.config import load_config
from torchdelfi.cli.folder import identity_of
from torchdelfi.data.layout import Layout
from torchdelfi.data.reading import many_simulations, observation
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_suite

RNG = np.random.default_rng(0)
THETA = RNG.normal(size=(6, 2))
LISTS = [RNG.random(size) for size in (3, 0, 5, 1, 2, 4)]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("theta.npy", THETA)


def read(reference, theta="theta.npy"):
    return many_simulations(read_suite(theta, reference, ["a", "b"])[1], "the data")


def seen(reference, layout=None):
    return observation(ObservationFile(reference), layout).parts[0][0]


@pytest.mark.slow
def test_a_folder_of_which_an_eighth_was_cut_short_is_refused_unless_it_holds_catalogues(cli, small_triangles):
    np.save("theta.npy", draws(200)[0])
    Path("spectra").mkdir()
    for number in range(200):
        np.savetxt(f"spectra/{number}.txt", RNG.normal(size=50 if number % 25 > 2 else RNG.integers(5, 50)))
    Path("prior.yaml").write_text("a: {normal: [0, 1]}\nb: {normal: [0, 1]}")
    command = "fit", "--theta", "theta.npy", "--data", "spectra", "--observed", "spectra/7.txt", "--prior", "prior.yaml"
    assert "176 of the files have (50, 1)" in cli(*command, status=2)
    assert "as a catalogue" in cli(*command, "--compressor", "catalogue")


def test_netcdf_s_packing_and_fill_values_are_applied():
    stored = RNG.integers(-100, 100, (6, 4)).astype("i2")
    stored[2, 1] = -32767
    with h5py.File("packed.nc", "w") as file:
        file["pk"], file["k"] = stored, np.zeros(4, "f4")
        file["pk"].attrs.update(_FillValue=np.int16([-32767]), scale_factor=[0.01], add_offset=[5.0])
        file["k"].make_scale("This is a netCDF dimension but not a netCDF variable.         4")
    np.testing.assert_allclose(read("packed.nc").parts[0], np.where(stored == -32767, np.nan, 5 + 0.01 * stored))
    with h5py.File("unwritten.nc", "w") as file:
        file["pk"] = np.where(stored == -32767, 9.969209968386869e36, stored).astype("f4")
    assert read("unwritten.nc").successful().tolist() == [True, True, False, True, True, True]


@pytest.mark.parametrize("scaling", [{"TSCAL1": 0.5, "TZERO1": 10.0}, {"TZERO1": 32768}, {}])
def test_a_null_of_fits_is_a_stored_value(scaling):
    stored = np.array([1, -18, 3, -99, 5, -218], "i2")  # the last, once scaled, equals the null
    fits.BinTableHDU.from_columns([fits.Column("flux", "I", null=-99, array=stored)]).writeto("table.fits")
    with fits.open("table.fits", "update") as file:
        file[1].header.update(scaling)
    expected = np.where(
        stored == -99, np.nan, scaling.get("TZERO1", 0) + scaling.get("TSCAL1", 1) * stored.astype(float)
    )
    np.testing.assert_allclose(read("table.fits").parts[0][:, 0], expected)


def write_lists(form, columns):
    if form == "h5":
        with h5py.File("lists.h5", "w") as file:
            file["k"] = np.ones((6, 3))
            rows = [np.rec.fromarrays(row, names=list(columns)) for row in zip(*columns.values(), strict=True)]
            rows = rows if len(columns) > 1 else columns["mass"]
            data = file.create_dataset("data", (6,), h5py.vlen_dtype(rows[0].dtype))
            for place, row in enumerate(rows):
                if len(row):
                    data[place] = np.asarray(row)
    elif form == "fits":
        table = [fits.Column(name, "PD()", array=np.array(rows, object)) for name, rows in columns.items()]
        fits.BinTableHDU.from_columns(table).writeto("lists.fits")
    else:
        parquet.write_table(pyarrow.table(columns), "lists.parquet")
    return f"lists.{form}"


@pytest.mark.parametrize("form", ["h5", "fits", "parquet"])
@pytest.mark.parametrize("names", [["mass"], ["mass", "z"]])
def test_arrays_of_variable_length_are_catalogues(form, names):
    path = write_lists(form, {name: [scale * row for row in LISTS] for scale, name in enumerate(names, 1)})
    data = read(path)
    assert data.layout.varies and data.layout.parts[0].columns == (tuple(names) if len(names) > 1 else None)
    for found, row in zip(data.parts[0], LISTS, strict=True):
        np.testing.assert_allclose(found, np.c_[row, 2 * row] if len(names) > 1 else row)
    np.testing.assert_allclose(seen(f"{path}:2", data.layout), data.parts[0][2])


@pytest.mark.parametrize("kind", ["sparse", "table", "cell"])
def test_matlab_s_internals_are_never_read_as_data(kind):
    with h5py.File("new.mat", "w", userblock_size=512) as file:
        if kind == "sparse":
            node = file.create_group("x")
            node["data"], node["ir"], node["jc"] = np.ones((1, 6)), np.arange(6), np.arange(3)
            node.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=6)
        else:
            file["x"] = np.array([[3707764736, 2, 1, 1, 1, 1]], "u4")
            file["x"].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
        file["other"] = THETA.T
        file.create_group("f").attrs["MATLAB_class"] = np.bytes_("function_handle")
        file["f/sentinel"] = np.ones(6)
    with Path("new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(td.InputError, match=f"x is a (MATLAB )?{kind}"):
        read("new.mat")
    np.testing.assert_array_equal(read("new.mat:other").parts[0], THETA)


def test_the_arrays_beside_a_matlab_function_are_read(monkeypatch):
    """SciPy cannot write one, so what it returns for one is put beside the array."""
    io.savemat("old.mat", {"spectra": THETA})
    handle = np.array([[("/matlab", np.ones((6, 2)))]], [("matlabroot", "O"), ("function_handle", "O")])
    content = io.loadmat("old.mat") | {"f": io.matlab.MatlabFunction(handle), "None": "Read error: unknown"}
    monkeypatch.setattr(io, "loadmat", lambda path: content)
    np.testing.assert_array_equal(read("old.mat").parts[0], THETA)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (0, 2, 1, 3)])
def test_arrow_s_tensors_keep_their_shape(order):
    maps = RNG.normal(size=(6, 2, 3, 4)).transpose(order)
    parquet.write_table(pyarrow.table({"map": pyarrow.FixedShapeTensorArray.from_numpy_ndarray(maps)}), "maps.parquet")
    np.testing.assert_array_equal(read("maps.parquet").parts[0], maps)


def test_a_subfolder_for_each_simulation_or_a_glob():
    values = RNG.normal(size=(12, 4))
    np.save("theta.npy", RNG.normal(size=(12, 2)))
    for number, row in enumerate(values):
        Path(f"runs [z=0]/LH_{number}").mkdir(parents=True)
        pd.DataFrame({"k": [1, 2, 4, 8], "P": row}).to_csv(f"runs [z=0]/LH_{number}/pk_z0.5.csv", index=False)
    np.testing.assert_allclose(read("runs [z=0]:P").parts[0], values)
    for number, row in enumerate(values):
        np.save(f"runs [z=0]/LH_{number}/counts.npy", 2 * row)
    for reference in ("runs [z=0]/*/pk*.csv:P", "runs [z=0]/LH_*:pk_z0.5.csv:P", "runs [z=0]:pk_z0.5:P"):
        np.testing.assert_allclose(read(reference).parts[0], values)
        np.testing.assert_allclose(seen(f"{reference}:10", Layout.plain(4)), values[10])
    both = read("runs [z=0]")
    assert both.layout.names == ("counts", "pk_z0.5")
    np.testing.assert_allclose(seen("runs [z=0]:10", both.layout), 2 * values[10])

    def identity(data):
        return identity_of(load_config(None, {"theta": "theta.npy", "data": data, "observed": [0], "prior": {}}))

    before = [identity(data) for data in ("runs [z=0]", "runs [z=0]/*/counts.npy")]
    np.save("runs [z=0]/LH_3/counts.npy", values[0])
    assert identity("runs [z=0]") != before[0] and identity("runs [z=0]/*/counts.npy") != before[1]


@pytest.mark.parametrize("pick", ["P", "P (Mpc/h)^3", "2", "2:P", "2:P (Mpc/h)^3"])
def test_a_column_of_class_is_picked_by_name_or_number(pick):
    header = (
        "Matter power spectrum P(k) at redshift z=0\nfor k=1e-05 to 1 h/Mpc,\n\n   1:k (h/Mpc)      2:P (Mpc/h)^3   "
    )
    Path("pk").mkdir()
    for number in range(6):
        np.savetxt(f"pk/run{number}_pk.dat", np.c_[np.geomspace(1e-5, 1, 5), number + np.arange(5) / 7], header=header)
    np.testing.assert_allclose(read(f"pk:{pick}").parts[0], np.arange(6)[:, None] + np.arange(5) / 7)
    np.testing.assert_allclose(seen(f"pk/run1_pk.dat:{pick}"), 1 + np.arange(5) / 7)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
@pytest.mark.parametrize("shape", [(3,), (40,), (12, 12), "catalogue"])
def test_data_beyond_what_a_square_can_hold_get_our_error(scale, shape):
    theta = draws(60)[0]
    data = [scale * RNG.normal(a, 1, (RNG.poisson(20), 2) if shape == "catalogue" else shape) for a, _ in theta]
    with pytest.raises(td.InputError, match="other units"):
        td.fit(theta, data, PRIOR)
    with pytest.raises(td.InputError, match="other units"):
        td.train(lambda theta, rng: data[rng.integers(60)], PRIOR, 60)


@pytest.mark.parametrize("scale", [1e-200, 1e-90, 1e90, 1e200])
def test_any_units_work_through_a_function_and_wide_ones_without(scale):
    theta, data = draws(500)
    compressor = (lambda values: values / scale) if abs(np.log10(scale)) > 100 else "auto"
    assert_moments(td.fit(theta, scale * data, PRIOR, compressor=compressor).posterior(scale * OBSERVED), *exact())


@pytest.mark.parametrize("dtype", ["Int64", "string", object])
def test_a_missing_group_is_named(dtype):
    groups = pd.Series(np.arange(100) // 2).astype(dtype).where(np.arange(100) != 7, pd.NA)
    with pytest.raises(td.InputError, match="groups has NaN in row 7"):
        td.fit(*draws(100), PRIOR, groups=groups)
