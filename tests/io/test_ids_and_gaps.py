"""No row of a table is lost, no id is changed, and no hidden or unweighed value is used."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from astropy import units
from astropy.table import MaskedColumn, QTable, Table
from astropy.utils.masked import Masked
from numpy.testing import assert_array_equal
from scipy import stats

import torchdelfi as td
from torchdelfi.data.error_bars import without_unweighed
from torchdelfi.data.gaps import with_gaps
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.reading import many_simulations, observation, one_simulation
from torchdelfi.inference.pairing import paired
from torchdelfi.io.objects import read_objects
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_labels, read_suite

NAN = np.nan
LONG = 1237645876861272065
NAMED = Layout((Part(None, (2,), ("a", "b")),))
BANDS = Layout((Part("flux", (3,)),))
VALUES = [[0.5, 1.5], [2.5, 3.5], [4.5, 5.5]]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def objects(text, layout=NAMED, **chosen):
    Path("a.csv").write_text(text)
    return read_objects("a.csv", layout, None, chosen)


def write(columns, form):
    """As astropy writes a table, or as HDF5 with a data set for each column."""
    if form != "columns":
        Table(columns).write("table", format=form, **{"path": "t", "serialize_meta": True} if form == "hdf5" else {})
        return "table"
    with h5py.File("table", "w") as file:
        file.update({f"survey/{name}": values for name, values in columns.items()})
    return "table"


@pytest.mark.parametrize("first", ["x1,star,0.5", "x1", "7,star", "x1,star,failed,failed", "#2,star,0.5,1.5"])
def test_a_first_row_that_cannot_be_read_is_refused_by_its_line(first):
    with pytest.raises(td.InputError, match="line 2"):
        objects(f"id,kind,a,b\n{first}\nx2,star,2.5,3.5\nx3,star,4.5,5.5\n")


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("note", ["two\nlines", "a\n\n# 1, 2\n", "see #4", "see # 4", 'the "big" one', "1; 2 | 3"])
@pytest.mark.parametrize("row", [0, 2])
def test_a_note_may_hold_anything(note, row, separator):
    frame = pd.DataFrame(VALUES, columns=["a", "b"])
    frame.insert(0, "remark", ["plain"] * row + [note] + ["plain"] * (2 - row))
    found = objects(frame.to_csv(index_label="id", sep=separator))
    assert found.ids.tolist() == [0, 1, 2] and found.data.tolist() == VALUES


@pytest.mark.parametrize(
    "ids",
    [
        ["701.10", "701.1", "702"],
        ["3d2", "3e2", "300"],
        ["12", "13", "13b"],
        ["13b", "12", "13"],
        ["1_0", "10", "11"],
        [str(LONG), "", str(LONG + 1)],
        ["NA", "nan", "7"],
        ["#1", "#2", "#3"],
    ],
)
def test_ids_in_text_stay_as_they_were_written(ids):
    found = objects("id,a,b\n" + "".join(f"{each},{a},{b}\n" for each, (a, b) in zip(ids, VALUES, strict=True)))
    assert found.ids.tolist() == ids and found.data.tolist() == VALUES


@pytest.mark.parametrize("form", ["fits", "parquet", "hdf5", "ascii.ecsv", "ascii.ipac", "pandas"])
def test_long_ids_stay_exact_beside_a_null(form):
    columns = {"id": MaskedColumn(LONG + np.arange(3), mask=[0, 1, 0]), "a": np.ones(3), "b": np.ones(3)}
    if form == "pandas":
        Table(columns).to_pandas().to_parquet("table")
    else:
        write(columns, form)
    assert read_objects("table", NAMED, None, {}).ids.tolist() == [str(LONG), "", str(LONG + 2)]


@pytest.mark.parametrize("ids", [[LONG, LONG + 1, LONG + 2], ["701.10", "701.1", "701.100"], ["12", "13", "13b"]])
def test_ids_pair_a_suite_and_name_its_groups(ids):
    frame = pd.DataFrame(VALUES, pd.Index(ids, name="id"), ["a", "b"])
    frame.to_csv("theta.csv")
    frame.iloc[::-1].to_csv("data.csv")
    assert read_suite("theta.csv", "data.csv", ["a", "b"])[1].values.tolist() == VALUES
    assert read_labels("theta.csv:id", "groups").tolist() == ids


@pytest.mark.parametrize("rows", [[0], [1], [2], [0, 1]])
@pytest.mark.parametrize("separator", [",", "\t"])
def test_a_row_of_gaps_keeps_its_place(rows, separator):
    frame = pd.DataFrame(VALUES, columns=["a", "b"])
    frame.iloc[rows] = NAN
    assert_array_equal(objects(frame.to_csv(index=False, sep=separator)).data, frame)
    layout = Layout((Part(None, (3, 2), gaps=(None,)),))
    assert_array_equal(observation(ObservationFile("a.csv"), layout).parts[0][0], frame)
    assert_array_equal(td.Program(["cat", "a.csv"])({}).values, frame)


def test_empty_rows_are_padding_only_where_the_others_have_ids():
    assert objects("id,a,b\n7,0.5,1.5\n,,\n9,,\n,,\n").ids.tolist() == [7, 9]
    assert_array_equal(objects("x\n0.5\n\n1.5\n\n", Layout.plain(1)).data, [[0.5], [NAN], [1.5]])


def test_a_first_row_that_may_be_a_header_is_refused():
    with pytest.raises(td.InputError, match="first row may be a header"):
        objects("0,1\n5,7\n3,4\n", Layout.plain(2))


@pytest.mark.parametrize("form", ["parquet", "hdf5"])
def test_what_a_mask_hides_is_a_gap(form):
    path = write({"a": MaskedColumn([0.5, 99.0], mask=[0, 1], unit="Jy"), "b": [1.5, 2.5]}, form)
    assert_array_equal(read_objects(path, NAMED, None, {}).data, [[0.5, 1.5], [NAN, 2.5]])
    np.save("theta.npy", np.ones((2, 1)))
    assert_array_equal(read_suite("theta.npy", path, ["x"])[1].values, [[0.5, 1.5], [NAN, 2.5]])


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("flux_2,flux_1,flux_0", [2.5, 1.5, 0.5]),
        ("flux_10,flux_8,flux_9", [1.5, 2.5, 0.5]),
        ("flux_u,flux_g,flux_r", [0.5, 1.5, 2.5]),
        ("flux_g,flux_i,flux_r", None),
        ("flux_r,flux_g,flux_u", None),
        ("flux_blue,flux_green,flux_red", None),
        ("flux_F105W,flux_F160W,flux_F435W", None),
    ],
)
@pytest.mark.parametrize("layout", [BANDS, Layout.plain(3)])
def test_unnamed_bands_go_by_number_or_by_the_order_that_is_stated(header, values, layout):
    def flux(**chosen):
        data = objects(f"{header}\n0.5,1.5,2.5\n", layout, **chosen).data
        return (data["flux"] if layout.names else data)[0].tolist()

    if values is None:
        with pytest.raises(td.InputError, match="simulator's order.*--columns"):
            flux()
    else:
        assert flux() == values
    assert flux(**{"flux" if layout.names else "data": header.split(",")[::-1]}) == [2.5, 1.5, 0.5]


@pytest.mark.parametrize("ids", [[LONG, LONG + 1], ["M 31", "M 33"]])
def test_hdf5_may_have_a_data_set_for_each_column(ids):
    columns = {"objID": ids, "flux_10": [3.0, 6.0], "flux_9": [2.0, 5.0], "flux_8": [1.0, 4.0], "filters": np.ones(7)}
    found = read_objects(write(columns, "columns"), BANDS, None, {})
    assert found.ids.tolist() == ids and found.data["flux"].tolist() == [[1, 2, 3], [4, 5, 6]]
    found = read_objects(write({"id": ids, "flux": np.eye(2, 3)}, "columns"), BANDS, None, {})
    assert found.ids.tolist() == ids and found.data["flux"].tolist() == np.eye(2, 3).tolist()
    with pytest.raises(td.InputError, match="--columns flux="):  # HDF5 sorts them by name
        read_objects(write({f"flux_{band}": [1.0, 2.0] for band in "grz"}, "columns"), BANDS, None, {})


def test_the_data_sets_of_a_suite_are_paired_by_their_ids():
    Path("theta.csv").write_text("id,x\n7,0.1\n8,0.2\n9,0.3\n")
    path = write({"id": [9, 7, 8], "a": [4.5, 0.5, 2.5], "b": [5.5, 1.5, 3.5]}, "columns")
    data = many_simulations(read_suite("theta.csv", path, ["x"])[1], "the data")
    assert data.layout.names == ("a", "b") and data.rows().tolist() == VALUES


@pytest.mark.parametrize("mark", ["# ", ""])
def test_two_lines_of_names_as_eazy_has_them(mark):
    text = f"{mark}id flux_u flux_g flux_r\n{mark}id F1 F2 F3\n4 0.5 1.5 2.5\n"
    assert objects(text, BANDS).data["flux"].tolist() == [[0.5, 1.5, 2.5]]
    assert objects(text, BANDS, flux=["F3", "F2", "F1"]).data["flux"].tolist() == [[2.5, 1.5, 0.5]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_names_keep_their_letters(encoding):
    names = ["µ", "Å"] if encoding == "cp1252" else ["Ω", "σ8"]
    Path("a.csv").write_text(f"{names[1]},{names[0]}\n0.5,1.5\n", encoding)
    assert read_objects("a.csv", Layout((Part(None, (2,), tuple(names)),)), None, {}).data.tolist() == [[1.5, 0.5]]


@pytest.mark.parametrize("form", [lambda frame: frame, Table.from_pandas, lambda frame: frame.to_records(index=False)])
def test_a_catalogue_from_python_may_have_text_that_is_not_used(form):
    frame = pd.DataFrame(VALUES, columns=["a", "b"]).assign(kind=["star", "star", "galaxy"])
    layout = Layout((Part(None, (3, 2), ("a", "b"), varies=True),))
    for known in (layout, None):
        assert observation(form(frame), known).parts[0][0].tolist() == VALUES
    with pytest.raises(td.InputError, match="'b' .* must hold numbers"):
        observation(form(frame.assign(b="many")), layout)
    with pytest.raises(td.InputError, match="'kind' .* must hold numbers"):  # of a simulation, it may be data
        one_simulation(form(frame), "a simulation")
    assert one_simulation(form(frame.rename(columns={"kind": "name"})), "a simulation").layout.parts[0].shape == (3, 2)


@pytest.mark.slow
def test_a_value_without_its_error_is_a_gap():
    def star(theta, rng):
        error = 0.1 * 3 ** rng.random(3)
        return {"flux": np.where(rng.random(3) < 0.2, NAN, rng.normal(theta[0], error)), "error": error}

    model = td.train(star, {"mu": stats.norm()}, 500, given=["error"], gaps=True)
    errors = [[0.2, 0.2, NAN]] * 2
    table = {"flux": [[0.0, 0.1, 0.7], [0.0, 0.1, NAN]], "error": errors, "kind": ["star", "star"]}
    means = model.posteriors(table).constraints()["mu"]["mean"]
    assert abs(means - 0.05).max() < 0.07  # the third flux would pull it to about 0.3


@pytest.mark.parametrize(
    ("names", "given", "gap"),
    [
        (["time", "flux", "flux_err"], (0, 2), 1),
        (["flux_g", "flux_r", "error_r"], (2,), 1),
        (["mag", "mag_auto", "e_mag"], (2,), 0),
        (["mass", "flux", "redshift"], (2,), None),
    ],
)
def test_an_error_finds_its_column(names, given, gap):
    catalogues = [pd.DataFrame([[1, 2, NAN], *[[1, 2, 3]] * count], columns=names) for count in (1, 2)]
    data = with_gaps(many_simulations(catalogues, "the data"), (None,))
    result = without_unweighed(data, {0: given})
    assert np.argwhere(np.isnan(result.parts[0][1][:, :2])).tolist() == ([] if gap is None else [[0, gap]])
    assert np.isfinite(data.parts[0][1][:, :2]).all()


def test_the_masks_of_astropy_s_own_arrays_are_gaps():
    flux = Masked([1.0, 2.0, 3.0] * units.Jy, mask=[False, True, False])
    for value in (flux, Masked(flux.unmasked.value, mask=flux.mask), QTable({"flux": flux}), [flux, flux]):
        assert_array_equal(one_simulation(value, "x").rows()[0, :3], [1, NAN, 3])


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("id,a,b\nNGC 104 #3,0.5,1.5\n12 #2,2.5,3.5\n12 #4,4.5,5.5 # faint\n", ["NGC 104 #3", "12 #2", "12 #4"]),
        ("a,b,name\n0.5,1.5,12 #2\n2.5,3.5,12 #3\n4.5,5.5,x\n", ["12 #2", "12 #3", "x"]),
        ("id,a,b,flags\n7,0.5,1.5,1|4\n8,2.5,3.5,2|8\n9,4.5,5.5,1|2\n", [7, 8, 9]),
        ("id,a,b,tags\n7,0.5,1.5,a; 2; b\n8,2.5,3.5,c; 3; d\n9,4.5,5.5,e; 4; f\n", [7, 8, 9]),
    ],
)
def test_a_hash_or_another_separator_may_stand_within_a_field(text, ids):
    found = objects(text)
    assert list(found.ids) == ids
    assert_array_equal(found.data, VALUES)


@pytest.mark.parametrize("ids", [np.arange(200), LONG + np.arange(200), [f"LH_{i}" for i in range(200)]])
@pytest.mark.parametrize("form", [lambda table: table, Table.from_pandas, lambda table: table.to_dict("list")])
def test_tables_in_python_are_paired_by_their_ids(ids, form):
    theta = pd.DataFrame({"sim_id": ids, "mu": np.linspace(0, 1, 200)})
    data = theta.rename(columns={"mu": "x"}).sample(frac=1, random_state=0).reset_index(drop=True)
    points, simulations = paired(form(theta), form(data), td.Prior({"mu": stats.uniform()}), torch.device("cpu"))
    assert_array_equal(simulations.rows(), points)


def test_an_observation_s_numbered_columns_go_by_number_against_unnamed_simulations():
    def simulator(theta, rng):
        return rng.normal(theta[0] * np.array([1.0, 0.0, -1.0]), 0.1)

    prior, seen = {"mu": stats.norm()}, pd.Series({"flux_2": -1.0, "flux_1": 0.0, "flux_0": 1.0})
    model = td.train(simulator, prior, 500)
    for posterior in (model.posterior(seen), td.train(simulator, prior, 500, observed=seen, rounds=1).posterior()):
        assert posterior.constraints()["mu"]["mean"] == pytest.approx(1, abs=0.05)
    assert model.posterior(seen[::-1].set_axis(["u", "g", "r"])).constraints()["mu"]["mean"] > 0.9
    for names in (["flux_g", "flux_r", "flux_u"], ["flux_500", "flux_350", "flux_250"]):
        with pytest.raises(td.InputError, match="order of the columns"):
            model.posterior(seen.set_axis(names))
