"""The command `posteriors`: the tables that it reads and writes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from scipy import stats

import torchdelfi as td
from torchdelfi.data.layout import Layout, Part
from torchdelfi.io.objects import read_objects

PARTS = Layout((Part("flux", (2,)), Part("flux_err", (2,))))
NAMED = Layout((Part("flux", (2,), ("g", "r")), Part("error", (2,), ("g", "r"))))
LONG_IDS = 1237645876861272065 + np.arange(12)


def star(theta, rng):
    error = 0.1 * 5 ** rng.random(2)
    return {"flux": rng.normal(theta[0], error), "error": error}


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    td.train(star, {"mu": stats.norm()}, 1000, given=["error"]).save(path := tmp_path_factory.mktemp("a") / "model")
    return path


def stars(count=12):
    rng = np.random.default_rng(0)
    rows = [np.concatenate([*star([mu], rng).values()]) for mu in np.linspace(-1, 1, count)]
    return pd.DataFrame(rows, columns=["flux_g", "flux_r", "error_g", "error_r"])


def write(frame, name):
    if name.endswith(".fits"):
        Table.from_pandas(frame).write(name)
    else:
        getattr(frame, f"to_{Path(name).suffix[1:]}")(name, index=False)


def read(name):
    if name.endswith(".fits"):
        return Table.read(name, character_as_bytes=False, mask_invalid=False).to_pandas()
    return pd.read_csv(name, keep_default_na=False, na_values="nan") if name.endswith(".csv") else pd.read_parquet(name)


@pytest.mark.parametrize(("source", "out"), [("a.fits", "b.csv"), ("a.csv", "b.parquet"), ("a.parquet", "b.fits")])
def test_ids_figures_and_flags(cli, checkpoint, source, out):
    frame = stars().assign(ra=3.0, objID=LONG_IDS, kind="star")
    frame.loc[2, "flux_g"], frame.loc[5, "error_r"] = np.nan, 30.0
    write(frame, source)
    assert "2 of 12 observations are flagged" in cli("posteriors", checkpoint, "--observed", source, "--out", out)
    found, weights = read(out), frame[["error_g", "error_r"]].to_numpy() ** -2
    std, sound = (1 + weights.sum(1)) ** -0.5, ~np.isin(range(12), [2, 5])
    mean = (frame[["flux_g", "flux_r"]].to_numpy() * weights).sum(1) * std**2
    assert found.objID.tolist() == LONG_IDS.tolist() and found.flagged.tolist() == (~sound).tolist()
    assert found["flags"][2] == "no result" and "known quantities" in found["flags"][5]
    assert abs((found.mu_mean - mean) / std)[sound].max() < 0.25
    np.testing.assert_allclose((found.mu_high_68 - found.mu_low_68)[sound], 2 * std[sound], rtol=0.15)


@pytest.mark.slow
def test_workers_change_nothing(cli, checkpoint):
    write(stars(600), "a.csv")
    for workers in (1, 2):
        cli("posteriors", checkpoint, "--observed", "a.csv", "--out", f"{workers}.csv", "--workers", workers)
    assert Path("1.csv").read_text() == Path("2.csv").read_text() and read("1.csv").id.tolist() == list(range(600))


def test_a_table_is_whole_or_stays_as_it_was(cli, checkpoint, monkeypatch):
    write(stars(), "a.csv")
    Path("b.csv").write_text("earlier")
    command = "posteriors", checkpoint, "--observed", "a.csv", "--out"
    assert "--overwrite" in cli(*command, "b.csv", status=2)
    assert "is an input" in cli(*command, "a.csv", "--overwrite", status=2)
    assert "must end in" in cli(*command, "b.xlsx", status=2) and "no folder" in cli(*command, "a.csv/b.csv", status=2)

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    assert "No space" in cli(*command, "b.csv", "--overwrite", status=2)
    assert Path("b.csv").read_text() == "earlier" and {path.name for path in Path().iterdir()} == {"a.csv", "b.csv"}


def parsed(tmp_path, text, layout, id_column=None, **chosen):
    (tmp_path / "a.csv").write_text(text)
    return read_objects(str(tmp_path / "a.csv"), layout, id_column, chosen)


@pytest.mark.parametrize(
    ("header", "layout", "chosen"),
    [
        ("flux_g,flux_err_g,flux_r,flux_err_r", PARTS, {}),
        ("FLUX[0],FLUX_ERR[0],FLUX[1],FLUX_ERR[1]", PARTS, {}),
        ("g,dg,r,dr", PARTS, {"flux": ["g", "r"], "flux_err": ["dg", "dr"]}),
        ("g_flux,error_g,r_flux,error_r", NAMED, {}),
    ],
)
def test_columns_find_their_parts(tmp_path, header, layout, chosen):
    data = parsed(tmp_path, f"{header}\n1.5,2.5,3.5,4.5\n", layout, **chosen).data
    assert [values.tolist() for values in data.values()] == [[[1.5, 3.5]], [[2.5, 4.5]]]


def test_named_values_go_by_name_and_never_by_order(tmp_path):
    data = parsed(tmp_path, "flux_r,flux_g,error_g,error_r\n1.5,2.5,3.5,4.5\n", NAMED).data
    assert data["flux"].tolist() == [[2.5, 1.5]]
    with pytest.raises(td.InputError, match="--columns flux="):
        parsed(tmp_path, "flux_i,flux_g,error_g,error_r\n1.5,2.5,3.5,4.5\n", NAMED)


def test_a_column_with_an_array_in_each_row(tmp_path):
    Table({"FLUX": np.eye(2), "FLUX_ERR": np.ones((2, 2)), "NAME": ["M 31", "M 33"]}).write(tmp_path / "a.fits")
    objects = read_objects(str(tmp_path / "a.fits"), PARTS, None, {})
    assert objects.data["flux"].tolist() == np.eye(2).tolist() and objects.ids.tolist() == ["M 31", "M 33"]


@pytest.mark.parametrize("ids", [["007", "010"], ["J0012+3", "J0013-4"], [2**64 - 1, 2**64 - 2], [5, 5]])
def test_ids_come_out_as_they_went_in(tmp_path, ids):
    text = "a,tag,b\n" + "".join(f"0.5,{each},1.5\n" for each in ids)
    objects = parsed(tmp_path, text, Layout.plain(2), "tag")
    assert objects.ids.tolist() == ids and objects.data.tolist() == [[0.5, 1.5]] * 2


@pytest.mark.parametrize(
    ("text", "options", "error"),
    [
        ("flux_g,flux_r,flux_err_g\n1,2,3\n", {}, "--columns flux_err="),
        ("flux_g,flux_r,flux_err_g,flux_err_r\n1,2,3,4\n1,x,3,4\n1,2,3,4\n", {}, "line 3"),
        ("flux_g,flux_r,flux_err_r,flux_err_g\n1,2,3,4\n", {}, "order of the columns flux_err_r, flux_err_g"),
        ("a,b\n1,2\n", {"id_column": "c"}, "column for the ids"),
        ("a,b\n1,2\n", {"colour": ["a"]}, "unknown part"),
        ("a,b\n1,2\n", {"flux": ["a", "c"]}, "unknown column"),
    ],
)
def test_tables_that_do_not_fit(tmp_path, text, options, error):
    with pytest.raises(td.InputError, match=error):
        parsed(tmp_path, text, PARTS, **options)
