"""Suites and observations in users' files: every format, and the pairing of their rows and names."""

import gzip
import io
import sys
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from numpy.testing import assert_allclose, assert_array_equal

import torchdelfi as td
from torchdelfi.core import limits
from torchdelfi.data.layout import Layout
from torchdelfi.data.reading import many_simulations, observation
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_suite

COUNT = 30
RNG = np.random.default_rng(0)
THETA = pd.DataFrame(RNG.uniform(size=(COUNT, 2)).round(5), columns=["a", "b"])
DATA = pd.DataFrame(RNG.normal(size=(COUNT, 4)).round(5), columns=["p1", "p2", "p3", "p4"])
MAPS = RNG.normal(size=(COUNT, 2, 3))
SHUFFLE = RNG.permutation(COUNT)
LABELS = [f"LH_{i}" for i in range(COUNT)]


@pytest.fixture(autouse=True)
def _clean_suite(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    THETA.to_csv("theta.csv", index=False)
    DATA.to_csv("data.csv", index=False)


def suite(data="data.csv", theta="theta.csv"):
    parameters, simulations = read_suite(theta, data, ["a", "b"])
    return parameters, many_simulations(simulations, "the data")


def data_of(data, theta="theta.csv"):
    return suite(data, theta)[1].parts[0]


def observed(source, layout=None):
    parts = [own[0] for own in observation(ObservationFile(source), layout or suite()[1].layout).parts]
    return parts[0] if len(parts) == 1 else parts


def refusal(read, *arguments):
    with pytest.raises(td.InputError) as caught:
        read(*arguments)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def write_matlab_73(path, arrays):
    """As MATLAB does: HDF5 behind a header of its own, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            file[name] = values.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
        file["#refs#/a"] = [0, 0]
    with Path(path).open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def write_fits(path, arrays):
    fits.HDUList([fits.PrimaryHDU(), *(fits.ImageHDU(own, name=name) for name, own in arrays.items())]).writeto(path)


def tensors(arrays):
    return {name: torch.tensor(values, requires_grad=True) for name, values in arrays.items()}


ARCHIVES = {
    "npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "h5": write_hdf5,
    "pt": lambda path, arrays: torch.save(tensors(arrays) | {"note": "a remark"}, path),
    "pth": lambda path, arrays: torch.save(tensors(arrays), path, _use_new_zipfile_serialization=False),
    "mat": lambda path, arrays: scipy.io.savemat(path, arrays | {"note": "a remark"}, do_compression=True),
    "v73.mat": write_matlab_73,
    "fits": write_fits,
    "fits.gz": write_fits,
}


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_an_archive_holds_a_suite_or_the_parts_of_an_observation(suffix):
    ARCHIVES[suffix](path := f"suite.{suffix}", {"theta": THETA.to_numpy(), "x": MAPS, "spectra": DATA.to_numpy()})
    theta, data = suite(path, path)
    assert_array_equal(theta, THETA)
    assert_array_equal(data.parts[0], MAPS)
    assert_array_equal(observed(f"{path}:7", data.layout), MAPS[7])
    assert_array_equal(observed(f"{path}:spectra:7"), DATA.iloc[7])
    assert "none named 'spectrum'" in refusal(suite, f"{path}:spectrum")

    layout = suite({"map": f"{path}:x", "power": "data.csv"})[1].layout
    ARCHIVES[suffix](path := f"seen.{suffix}", {"power": DATA.to_numpy()[3], "k": np.arange(4.0), "map": MAPS[3]})
    for source in (path, {"power": path, "map": f"{path}:map"}, {"power": "data.csv:3", "map": MAPS[3].tolist()}):
        image, power = observed(source, layout)
        assert_array_equal(image, MAPS[3])
        assert_array_equal(power, DATA.iloc[3])
    assert {name.lower() for name in ObservationFile(path).reading(None)} == {"power", "k", "map"}
    assert f"as in {path}:NAME" in refusal(observed, path)


@pytest.mark.parametrize("suffix", ["npz", "h5", "pt", "mat"])
def test_complex_values_and_an_array_for_each_parameter(suffix):
    arrays = {"b": THETA["b"].to_numpy(), "a": THETA["a"].to_numpy(), "modes": MAPS * (1 + 2j)}
    ARCHIVES[suffix](path := f"suite.{suffix}", arrays)
    theta, data = suite(f"{path}:modes", path)
    assert_array_equal(theta, THETA)
    assert_array_equal(data.parts[0], MAPS * (1 + 2j))
    assert_array_equal(observed(f"{path}:modes:2", data.layout), MAPS[2] * (1 + 2j))


def test_single_arrays():
    torch.save(torch.tensor(MAPS), "tensor.pt")
    torch.save(list(torch.tensor(MAPS)), "list.pt")
    fits.writeto("image.fits", MAPS)
    scipy.io.savemat("struct.mat", {"results": {"maps": MAPS}})
    np.save("maps.npy", MAPS)
    Path("maps.npy.gz").write_bytes(gzip.compress(Path("maps.npy").read_bytes()))
    for path in ("tensor.pt", "list.pt", "image.fits", "struct.mat", "maps.npy.gz"):
        assert_array_equal(data_of(path), MAPS)
    scipy.io.savemat("old.mat", {"values": DATA["p1"].to_numpy()}, format="4")
    assert_array_equal(data_of("old.mat"), DATA[["p1"]])


@pytest.mark.filterwarnings("ignore:table path was not set")
@pytest.mark.parametrize("form", ["fits", "parquet", "ascii.ipac", "ascii.ecsv", "ascii.latex", "ascii.mrt", "hdf5"])
def test_a_table_is_matched_by_its_names_and_labels(form):
    Table({"name": LABELS, "b": THETA["b"], "a": THETA["a"], "code": ["gadget"] * COUNT}).write("theta", format=form)
    Table({"id": SHUFFLE, **DATA.iloc[SHUFFLE]}).write("data", format=form)
    theta, data = suite("data", "theta")
    assert_allclose(theta, THETA)
    assert_allclose(data.parts[0], DATA)
    assert data.layout.parts[0].columns == tuple(DATA)
    assert_allclose(observed("data:7"), DATA.iloc[7])


@pytest.mark.parametrize("form", ["fits", "parquet", "ascii.ecsv"])
def test_a_column_may_hold_an_array_in_each_row(form):
    Table({**THETA, "spectrum": DATA.to_numpy()}).write("all", format=form)
    for data in ("all", "all:spectrum"):
        assert_array_equal(data_of(data, "all"), DATA)
    assert_array_equal(observed("all:spectrum:4", Layout.plain(4)), DATA.iloc[4])


@pytest.mark.parametrize("form", ["fits", "parquet", "ascii.ipac"])
def test_a_masked_value_is_a_failure(form):
    counts = MaskedColumn(np.arange(COUNT) % 3, mask=np.arange(COUNT) == 4)
    if form == "parquet":
        pd.DataFrame({"n": pd.array(counts.tolist(), "Int64")}).to_parquet("data")
    else:
        Table({"n": counts}).write("data", format=form)
    assert np.flatnonzero(~suite("data")[1].successful()).tolist() == [4]


def test_the_index_that_pandas_stores_in_parquet_pairs_the_rows():
    THETA.iloc[::-1].to_parquet("theta.parquet")  # a range
    DATA.iloc[SHUFFLE].to_parquet("data.parquet")  # a column
    DATA.set_axis(pd.date_range("2020-01-01", periods=COUNT)).to_parquet("dated.parquet")
    assert_array_equal(data_of("data.parquet", "theta.parquet"), DATA.iloc[::-1])
    assert_array_equal(data_of("dated.parquet"), DATA)


@pytest.mark.parametrize(("module", "name"), [("astropy.io.fits", "data.fits"), ("pyarrow.parquet", "data.parquet")])
def test_a_missing_library_is_named(module, name, monkeypatch):
    Table(dict(DATA)).write(name)
    monkeypatch.setitem(sys.modules, module, None)
    assert "pip install" in refusal(suite, name)


def zipped(*members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for member in members:
            archive.writestr(member, "")
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "advice"),
    [
        (zipped("[Content_Types].xml", "xl/workbook.xml"), "save the sheet as CSV"),
        (zipped("sim_0.txt"), "unpack it"),
        (b"ARROW1\0\0", "read_feather"),
        (b"CDF\x01\0\0", "nccopy"),
        (b"root\0\0\xf0", "uproot"),
        (b'{"data": [1, 2]}', "JSON"),
        (b"<?xml version='1.0'?><VOTABLE>", "Table.read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named_with_how_to_convert_it(content, advice):
    Path("file").write_bytes(content)
    assert advice in refusal(suite, "file")


@pytest.mark.parametrize("first", ["PK1", "PAR1", "root", "CDF", "BZh", "SIMPLE"])
def test_a_header_is_not_taken_for_a_signature(first):
    DATA.rename(columns={"p1": first}).to_csv("data.csv", index=False)
    assert_array_equal(data_of("data.csv"), DATA)


def test_torch_builds_no_objects():
    torch.save({"x": Path("anything")}, "objects.pt")
    assert "pickled objects other than tensors" in refusal(suite, "objects.pt")


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_a_truncated_archive_is_refused(suffix):
    ARCHIVES[suffix](path := Path(f"data.{suffix}"), {"x": np.tile(MAPS, 100)})
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    assert path.name in refusal(suite, str(path))


def test_hdf5_links_are_followed():
    Path("store").mkdir()
    write_hdf5("store/raw.h5", {"maps": MAPS})
    links = {"soft": h5py.SoftLink("/runs/maps"), "external": h5py.ExternalLink("raw.h5", "/maps")}
    for name, link in links.items():
        arrays = {"theta": THETA.to_numpy(), "runs/maps": MAPS, "runs/loop": h5py.SoftLink("/runs"), "data": link}
        write_hdf5(f"store/{name}.h5", arrays)
        assert_array_equal(data_of(f"store/{name}.h5"), MAPS)
    Path("store/raw.h5").unlink()
    assert "link to /maps in raw.h5" in refusal(suite, "store/external.h5")


def test_parameters_are_never_read_as_data():
    np.savez("theta.npz", theta=THETA)
    assert "name the one for data" in refusal(suite, "theta.npz")
    THETA.join(DATA).to_csv("all.csv")
    assert_array_equal(data_of("all.csv", "all.csv"), DATA)


def test_a_transposed_array_is_named():
    np.save("data.npy", DATA.T)
    np.save("theta.npy", THETA.T)
    np.save("maps.npy", MAPS)
    np.savetxt("seen.txt", MAPS[0].T, header="P0 P2")
    assert "transposed" in refusal(suite, "data.npy")
    assert "transposed" in refusal(suite, "data.csv", "theta.npy")
    assert "(3, 2), but a simulation has shape (2, 3)" in refusal(observed, "seen.txt", suite("maps.npy")[1].layout)


# Rows


@pytest.mark.parametrize(
    "write",
    [
        lambda data: data.to_csv("data.csv"),
        lambda data: data.to_csv("data.csv", header=False),
        lambda data: data.to_csv("data.csv", index_label="halo"),
        lambda data: data.reset_index().to_csv("data.csv"),
        lambda data: data.rename(index="sim_{}".format).to_csv("data.csv", sep=" "),
        lambda data: data.assign(file=[f"out_{i}.h5" for i in data.index]).to_csv("data.csv", index=False),
        lambda data: data.set_axis([0.01, 0.02, 0.05, 0.1], axis=1).to_csv("data.csv"),
    ],
)
def test_shuffled_rows_are_paired_by_their_labels_or_refused(write):
    write(DATA.iloc[SHUFFLE])
    assert "labelled out of order" in refusal(suite)
    for labels in (LABELS, range(COUNT)):
        THETA.set_axis(labels).to_csv("theta.csv")
        assert_array_equal(data_of("data.csv"), DATA)


def test_labels_that_cannot_be_paired_are_refused():
    THETA.set_axis(LABELS).sort_index().to_csv("sorted.csv")
    assert "sorted.csv are labelled out of order (LH_0, LH_1, LH_10" in refusal(suite, "data.csv", "sorted.csv")
    DATA.drop(12).to_csv("short.csv")
    assert "no row for simulation 12" in refusal(suite, "short.csv", "sorted.csv")
    DATA.rename(index={12: 99}).to_csv("other.csv")
    assert "no row for LH_12" in refusal(suite, "other.csv", "sorted.csv")


def test_each_part_is_paired_with_theta():
    THETA.to_csv("theta.csv")
    DATA.iloc[SHUFFLE].to_csv("first.csv")
    DATA.iloc[::-1].to_csv("second.csv")
    data = suite({"first": "first.csv", "second": "second.csv", "one": "first.csv:p2"})[1]
    assert_array_equal(data.flat(), np.column_stack([DATA, DATA, DATA["p2"]]))


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize("failed", [[0], [0, 1, 9], [COUNT - 1], [0, COUNT - 1]])
def test_empty_rows_are_failed_simulations(failed, separator):
    data = DATA.copy()
    data.iloc[failed] = data.iloc[-1, 1] = np.nan
    data.to_csv("data.csv", sep=separator, index=False)
    assert_array_equal(data_of("data.csv"), data)


def test_empty_rows_are_padding_where_the_count_says_so():
    header, *rows = Path("data.csv").read_text().splitlines()
    Path("padded.csv").write_text("\n".join([header, ",,,", *rows[:5], ",,,", *rows[5:], ",,,"]))
    assert_array_equal(data_of("padded.csv"), DATA)
    Path("unclear.csv").write_text("\n".join([header, ",,,", *rows[1:], ",,,"]))
    assert "empty rows at both ends" in refusal(suite, "unclear.csv")


@pytest.mark.parametrize(
    ("header", "values"),
    [([0.01, 0.02, 0.05, 0.1], DATA), ([0, 1, 2, 3], (DATA.abs() * 9).astype(int)), ([10, 20, 30, 40], DATA)],
)
def test_a_header_of_numbers_is_settled_by_the_count(header, values):
    table = values.set_axis(header, axis=1)
    table.to_csv("data.csv", index=False)
    table.iloc[[3], ::-1].to_csv("seen.csv", index=False)
    assert_array_equal(data_of("data.csv"), values)
    assert_array_equal(observed("seen.csv"), values.iloc[3])
    assert_array_equal(observed("data.csv:3"), values.iloc[3])


def test_one_row_too_many_is_not_taken_for_a_header():
    np.savetxt("data.txt", np.sort(np.random.default_rng(1).normal(size=(COUNT + 1, 6))))
    assert "has 30 rows, but data.txt has 31" in refusal(suite, "data.txt")


# Observations


@pytest.mark.parametrize(
    ("text", "selector"),
    [
        ("p4,p3,p2,p1\n4.5,3.5,2.5,1.5", ""),
        ("P4,name,P3,P2,P1\n4.5,Planck,3.5,2.5,1.5", ""),
        (",0\np4,4.5\np3,3.5\np2,2.5\np1,1.5", ""),
        (",p4,p3,p2,p1\n17,4.5,3.5,2.5,1.5", ""),
        ("0\n1.5\n2.5\n3.5\n4.5", ""),
        ("1 1.5\n2 2.5\n3 3.5\n4 4.5", ""),
        (",P\n0.1,1.5\n0.2,2.5\n0.3,3.5\n0.4,4.5", ""),
        ("# The observed power spectrum\n1.5 2.5 3.5 4.5", ""),
        ("# k P(k) error\n0.1 1.5 9\n0.2 2.5 9\n0.3 3.5 9\n0.4 4.5 9", ":P(k)"),
        ("name p2 p1 p3 p4\nLH_8 0 0 0 0\nLH_7 2.5 1.5 3.5 4.5", ":7"),
        ("name p2 p1 p3 p4\nLH_8 0 0 0 0\nLH_7 2.5 1.5 3.5 4.5", ":LH_7"),
    ],
)
def test_an_observation_is_matched_by_whatever_names_it_has(text, selector):
    Path("seen").write_text(text)
    assert observed(f"seen{selector}").tolist() == [1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    ("text", "selector", "message"),
    [
        ("p4,p3,p2,p_1\n4,3,2,1", "", "it has p_1 instead"),
        ("# k P(k) error\n0.1 1 9\n0.2 2 9\n0.3 3 9\n0.4 4 9", "", "as in FILE:P(k)"),
        ("# k P(k) error\n0.1 1 9\n0.2 2 9\n0.3 3 9\n0.4 4 9", ":Pk", "one column named 'Pk'"),
        ("5 6 7 1\n5 3 7 1", "", "pick one row"),
        ("5 6 7 1\n5 3 7 1", ":2", "its rows run from 0 to 1"),
        (",0\n2,3.5\n0,1.5\n1,2.5\n3,4.5", "", "labelled out of order"),
    ],
)
def test_an_unclear_observation_is_refused(text, selector, message):
    Path("seen").write_text(text)
    assert message in refusal(observed, f"seen{selector}")


def test_a_column_of_bins_orders_the_values():
    DATA.set_axis([0.1, 0.2, 0.3, 0.4], axis=1).to_csv("data.csv", index=False)
    Path("seen").write_text("# k P error\n0.4 4.5 9\n0.3 3.5 9\n0.2 2.5 9\n0.1 1.5 9")
    assert observed("seen:P").tolist() == [1.5, 2.5, 3.5, 4.5]


def test_a_column_that_counts_is_data_where_the_layout_has_room_for_it():
    Path("seen").write_text("1 0.5\n2 0.7\n3 0.9")
    assert observed("seen", Layout.plain(3, 2)).tolist() == [[1, 0.5], [2, 0.7], [3, 0.9]]
    assert ObservationFile("seen").reading(None).values.tolist() == [0.5, 0.7, 0.9]


def test_a_mapping_or_an_archive_may_give_the_columns():
    values = {"p4": 4.0, "p1": 1.0, "p2": 2.0, "p3": 3.0}
    scipy.io.savemat("seen.mat", values)
    assert observed(values).tolist() == observed("seen.mat").tolist() == [1, 2, 3, 4]
    assert str(ObservationFile(f"{Path('seen.mat').absolute()}:group/p1")) == "seen.mat:group/p1"


# Folders


def write_folder(write, name="sim_{}.txt", numbers=range(COUNT)):
    Path("runs").mkdir()
    for row, number in enumerate(numbers):
        write(Path("runs") / name.format(number), row)


def write_row(path, row):
    np.savetxt(path, DATA.iloc[row])


@pytest.mark.parametrize(
    ("name", "write", "selector"),
    [
        ("sim_{}.txt", write_row, ""),
        ("Pk_{:03}_z=0.50.txt", write_row, ""),
        ("{}.h5", lambda path, row: write_hdf5(path, {"x": DATA.to_numpy()[row], **THETA.iloc[row]}), ""),
        ("{}.csv", lambda path, row: DATA.iloc[[row], :: 1 - 2 * (row % 2)].to_csv(path), ""),
        ("{}.csv", lambda path, row: DATA.iloc[row, :: 1 - 2 * (row % 2)].to_csv(path), ""),
        ("{}.txt", lambda path, row: np.savetxt(path, np.c_[1:5, DATA.iloc[row]]), ""),
        ("{}.txt", lambda path, row: np.savetxt(path, np.c_[5:9, DATA.iloc[row]], header="k P"), ":P"),
    ],
)
def test_a_folder_is_read_in_numerical_order(name, write, selector):
    write_folder(write, name)
    Path("runs/README").write_text("Our simulations")
    Path("runs/.sim_3.txt.swp").write_text("")
    data = suite(f"runs{selector}")[1]
    assert_array_equal(data.parts[0], DATA)
    assert_array_equal(observed(f"runs{selector}:11", data.layout), DATA.iloc[11])


def test_a_folder_is_paired_with_the_labels_of_theta():
    numbers = [number for number in range(COUNT + 2) if number not in (4, 17)]
    write_folder(write_row, numbers=numbers)
    assert "no file for simulation 4, 17" in refusal(suite, "runs")
    THETA.set_axis([f"LH_{number}" for number in numbers]).iloc[SHUFFLE].to_csv("runs/theta_v2.csv")
    assert_array_equal(data_of("runs", "runs/theta_v2.csv"), DATA.iloc[SHUFFLE])
    Path("runs/sim_31.txt").unlink()
    assert "no file for simulation 31" in refusal(suite, "runs", "runs/theta_v2.csv")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sim_007.txt", "1\n2\n3\n4", "two files for simulation 7"),
        ("sim_7 (copy).txt", "1\n2\n3\n4", "also sim_7 (copy).txt"),
        ("sim_30.txt", "1\n2\n3\n4", "31 files, numbered 0 to 30"),
        ("sim_7.txt", "1\n2", "sim_7.txt has shape (2, 1)"),
        ("sim_7.txt", "", "sim_7.txt has shape (0, 1)"),
    ],
)
def test_an_odd_file_in_a_folder_is_named(name, text, message):
    write_folder(write_row)
    Path("runs", name).write_text(text)
    assert message in refusal(suite, "runs")


def test_a_file_of_nan_is_a_failed_simulation():
    write_folder(write_row, numbers=range(1, COUNT + 1))
    Path("runs/sim_1.txt").write_text("nan")
    assert np.flatnonzero(~suite("runs")[1].successful()).tolist() == [0]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_tables_whose_length_varies_are_catalogues(suffix):
    write_folder(lambda path, row: getattr(DATA[: row % 5], f"to_{suffix}")(path), "halos_{}." + suffix)
    data = suite("runs")[1]
    assert data.layout.varies and data.layout.parts[0].columns == tuple(DATA)
    for row in range(5):
        assert_array_equal(data.parts[0][row], DATA[:row])
        assert_array_equal(observed(f"runs:{row}", data.layout), DATA[:row])


def test_the_arrays_of_each_file_are_the_parts():
    def write(path, row):
        np.savez(path, map=MAPS[row], masses=DATA["p1"][: 1 + row % 4], theta=THETA.iloc[row], seed=row)

    write_folder(write, "{}.npz")
    data = suite("runs")[1]
    assert data.layout.names == ("map", "masses")
    assert_array_equal(data.parts[0], MAPS)
    assert_array_equal(observed("runs/6.npz", data.layout)[1], DATA["p1"][:3])


# Files that would fill the memory


def test_compressed_text_is_refused_beyond_the_limit():
    member = gzip.compress(b"0\n" * 2**19)
    Path("data.gz").write_bytes(member * (8 * limits.TEXT_ALLOWANCE // 2**20))
    assert f"over 32 MiB and over {limits.EXPANSION} times its size" in refusal(suite, "data.gz")


@pytest.mark.parametrize("suffix", ["npz", "mat", "parquet", "fits", "npy.gz"])
def test_compressed_arrays_are_refused_beyond_the_limit(suffix, monkeypatch):
    zeros = np.zeros((COUNT, 2**16))
    writers = ARCHIVES | {
        "parquet": lambda path, _: pd.DataFrame({"x": zeros.ravel()}).to_parquet(path),
        "fits": lambda path, _: fits.CompImageHDU(zeros.astype("i2"), tile_shape=zeros.shape).writeto(path),
        "npy.gz": lambda path, _: Path(path).write_bytes(gzip.compress(b"\x93NUMPY" + zeros.tobytes())),
    }
    writers[suffix](f"data.{suffix}", {"x": zeros})
    monkeypatch.setattr(limits, "ARRAY_ALLOWANCE", 2**20)
    assert "expands to over 1 MiB" in refusal(suite, f"data.{suffix}")


def test_a_small_file_cannot_declare_a_huge_array():
    with h5py.File("data.h5", "w") as file:
        file.create_dataset("x", (COUNT, 2**25), float, chunks=True, compression="gzip")
    torch.save(torch.zeros(1).expand(COUNT, 2**25), "data.pt")
    for path in ("data.h5", "data.pt"):
        assert "expands to over 1,024 MiB" in refusal(suite, path)
