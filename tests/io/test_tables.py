import bz2
import gzip
import lzma
import pickle

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchdelfi as td
from torchdelfi.data.layout import Layout
from torchdelfi.data.reading import observation
from torchdelfi.io import suite
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.reference import Reference

VALUES = np.array([[0.5, 0.001], [-1.25, 20.0], [3.5, 4.5]])
CSV = "a,b\n0.5,0.001\n-1.25,20.0\n3.5,4.5\n"
SPACES = CSV.replace(",", " ")
TEXTS = {
    "csv": CSV.encode(),
    "no header": CSV[4:].encode(),
    "whitespace": SPACES.encode(),
    "tabs": CSV.replace(",", "\t").encode(),
    "header behind a hash": f"# {SPACES}".encode(),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": CSV.encode("utf-16"),
    "crlf and blank lines": CSV.replace("\n", "\r\n\r\n").encode(),
    "title": f"My 3 simulations, of May\n{CSV}".encode(),
    "pandas index": b",a,b\n0,0.5,0.001\n1,-1.25,20.0\n2,3.5,4.5\n",
    "unnamed index": b"1 0.5 0.001\n2 -1.25 20.0\n3 3.5 4.5\n",
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "fortran": SPACES.replace("0.001", "1.0D-03").encode(),
    "quoted": CSV.replace("a,b", '"a","b"').encode(),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "utf-32": CSV.encode("utf-32"),
    "aligning tabs": b"a\tb\n0.5\t\t0.001\n-1.25\t20.0\n3.5\t\t\t4.5\n",
    "decimal commas between spaces": SPACES.replace(".", ",").encode(),
    "trailing commas": CSV.replace("\n", ",,\n").encode(),
    "an empty first column": b",a,b\n,0.5,0.001\n,-1.25,20.0\n,3.5,4.5\n",
    "units": CSV.replace("a,b", "a,b\n[km],[s]").encode(),
    "a ruled header": SPACES.replace("a b", "a b\n--- ---").encode(),
    "aligning tabs, and no name over the index": b"a\t\tb\t\t\n1\t\t0.5\t\t0.001\n2\t\t-1.25\t\t20\n3\t\t3.5\t\t4.5",
    "a dated title": f"% 2024 run\n{SPACES[4:]}".encode(),
    "an unnamed index at the end": b"a,b,\n0.5,0.001,0\n-1.25,20.0,1\n3.5,4.5,2\n",
    "fenced": f"```csv\n{CSV}```\n".encode(),
    "markdown": b"| a | b |\n|---|---|\n| 0.5 | 0.001 |\n| -1.25 | 20.0 |\n| 3.5 | 4.5 |\n",
    "names of rows": b"#Name a b\nLH_0 0.5 0.001\nLH_1 -1.25 20.0\nLH_2 3.5 4.5\n",
    "as R writes": b'"a" "b"\n"1" 0.5 0.001\n"2" -1.25 20.0\n"3" 3.5 4.5\n',
    "an index at the end": b"a,b,sim_id\n0.5,0.001,4\n-1.25,20.0,7\n3.5,4.5,9\n",
    "a comment after a row": CSV.replace("20.0", "20.0 # checked, twice").encode(),
    "a row that is commented out": CSV.replace("3.5", "#0.7,0.2\n3.5").encode(),
    "details of an export": f"sep=,\nRows,3\n\n{CSV}".encode(),
    "dashes for units": CSV.replace("a,b", "a,b\n-,-").encode(),
    "as TOPCAT writes": b'#  name a b\n "M 31" 0.5 0.001\n M33 -1.25 20.0\n "M 51" 3.5 4.5\n',
    "pandas without names": b",0,1\n0,0.5,0.001\n1,-1.25,20.0\n2,3.5,4.5\n",
}


def read_theta(path, names):
    return suite.read_theta(Reference.parse(path), names).numbers()


def read_data(path):
    return suite.read_data(Reference.parse(path)).numbers()


def read_observation(path, size):
    return observation(ObservationFile(path), Layout.plain(size)).flat()[0]


@pytest.mark.parametrize("content", TEXTS.values(), ids=TEXTS)
def test_each_text_form_gives_the_clean_table(content, tmp_path):
    (path := tmp_path / "table.txt").write_bytes(content)
    np.testing.assert_array_equal(read_theta(path, ["a", "b"]), VALUES)
    np.testing.assert_array_equal(read_data(path), VALUES)


def test_named_columns_are_matched_in_any_order_and_case(tmp_path):
    (path := tmp_path / "theta.csv").write_text(CSV + ",\n,\n")
    np.testing.assert_array_equal(read_theta(path, ["B", "A"]), VALUES[:, ::-1])
    with pytest.raises(td.InputError, match="one column named 'c'"):
        read_theta(path, ["a", "c"])


@pytest.mark.parametrize(
    "above",
    [
        "# 1 b\n# 2 a",
        "# Column 2: a [km]\n# Column 1: b [s]",
        "# columns: b a",
        "# b, a",
        "b a\nkm s",
        "b a\n# one note",
        "# Latin hypercube\n# b a\n# 0.1 0.2",
        "|b    |a    |",
    ],
)
def test_names_above_a_table_are_matched_in_whatever_form_they_stand(above, tmp_path):
    (path := tmp_path / "theta.txt").write_text(above + "\n" + "".join(f" {a:<5} {b:<5}\n" for a, b in VALUES))
    np.testing.assert_array_equal(read_theta(path, ["a", "b"]), VALUES[:, ::-1])


@pytest.mark.parametrize(
    ("above", "message"),
    [
        ("# b: the slope\n# a: the amplitude", "names b, a above its table"),
        ("# we vary b and a here", "5 names|6 names"),
        ("# mass radius", "one column named 'a'"),
        ("# 1 mass\n# 2 a", "one column named 'b'"),
    ],
)
def test_names_that_speak_against_the_order_are_never_passed_over(above, message, tmp_path):
    (path := tmp_path / "theta.txt").write_text(f"{above}\n{SPACES[4:]}")
    with pytest.raises(td.InputError, match=message):
        read_theta(path, ["a", "b"])


@pytest.mark.parametrize("title", ["# Latin hypercube samples", "Sobol design points", "# Seed: 12 34", "Suite,,"])
def test_a_title_with_a_word_for_each_column_is_a_title(title, tmp_path):
    (path := tmp_path / "theta.txt").write_text(f"{title}\n0.1,0.2,0.3\n0.6,0.5,0.4\n")
    assert read_theta(path, ["a", "b", "c"]).tolist() == [[0.1, 0.2, 0.3], [0.6, 0.5, 0.4]]


def test_a_column_that_is_not_used_may_hold_anything(tmp_path):
    (path := tmp_path / "theta.csv").write_text("b,note,a,file\n1.5,the first run,2.5,x.h5\n3.5,,4.5,y.h5\n")
    assert read_theta(path, ["a", "b"]).tolist() == [[2.5, 1.5], [4.5, 3.5]]


def test_binary_forms(tmp_path):
    np.save(tmp_path / "one.npy", VALUES)
    np.savez(tmp_path / "both.npz", theta=VALUES, x=2 * VALUES)
    with h5py.File(tmp_path / "named.h5", "w") as file:
        file["runs/B"], file["runs/A"] = VALUES[:, 1], VALUES[:, 0]
    for name in ("one.npy", "both.npz", "both.npz:theta", "named.h5"):
        np.testing.assert_array_equal(read_theta(tmp_path / name, ["a", "b"]), VALUES)
    np.testing.assert_array_equal(read_data(tmp_path / "both.npz"), 2 * VALUES)
    with pytest.raises(td.InputError, match="name the one for data"):
        suite.read_suite(*[str(tmp_path / "named.h5")] * 2, ["a", "b"])


@pytest.mark.parametrize(
    "text",
    ['"x"\n"u" 0.5\n"v" -1\n"w" 2', "0.5 -1 2", "0.5\n-1\n2", "x\n0.5\n-1\n2", ",x\n0,0.5\n1,-1\n2,2", "0,5;-1;2"],
)
def test_an_observation_is_a_row_or_a_column(text, tmp_path):
    (path := tmp_path / "observed.txt").write_text(text)
    assert read_observation(path, 3).tolist() == [0.5, -1, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n3\n4,5\n", "line 3: 1 values"),
        ("a,b\n1,2\n3,x7\n4,5\n", "line 3: 'x7' is not a number"),
        ("1,5;2.5\n3,5;4,5\n", "line 1: .* both decimal points and commas"),
        ("a,b\n1,2\n#DIV/0!,3\n4,5\n", "line 3: '#DIV/0!' is not a number"),
        ("a,b\n0.5 km,2\n1.5 km,3\n", "line 2: '0.5 km' is not a number"),
        ("", "holds no numbers"),
        ("x\n1,25\n3,5\n", "line 2: is the comma in '1,25' a decimal mark"),
        ('a,b\n1,2\n3,"4\n5,6\n', "line 3: a quote is never closed"),
        ("id,a\n1,2\n2,3\nTotal,5\n", "line 4: 'Total' begins a row of totals"),
        ("1,25\n0,05\n3,5\n", "line 2: is the comma in '0,05' a decimal mark"),
        ("a,b\n1,x7\n3,4\n5,6\n", "line 2: 'x7' is not a number"),
        ("a,kind\n1.5,star\n2.5,star\n", "line 2: 'star' is not a number"),
        ("a;b\n17;1,234\n20;987\n", "line 2: the comma in '1,234' may mark thousands"),
        ('a,b\n0.5,"1,234"\n0.7,987\n', "line 2: .* both decimal points and commas"),
    ],
)
def test_damaged_text_names_the_file_the_line_and_the_cause(text, message, tmp_path):
    (path := tmp_path / "bad.csv").write_text(text)
    with pytest.raises(td.InputError, match=f"bad.csv.*{message}"):
        read_data(path)


def test_nothing_is_unpickled(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], object))
    np.savez(tmp_path / "objects.npz", x=np.array([{}], object))
    (tmp_path / "plain.pkl").write_bytes(pickle.dumps([1.0]))
    for path in tmp_path.iterdir():
        with pytest.raises(td.InputError, match="pickle"):
            read_data(path)


@given(
    arrays(float, st.tuples(st.integers(1, 6), st.integers(1, 4)), elements=st.floats(allow_nan=False, width=64)),
    st.sampled_from([",", " ", "\t", ";", ", "]),
    st.sampled_from(["", "# "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_is_read_back(tmp_path, values, separator, mark, newline, encoding):
    names = [f"p{i}" for i in range(values.shape[1])]
    lines = [mark + separator.join(names), *(separator.join(map(repr, row)) for row in values.tolist())]
    (path := tmp_path / "table").write_bytes(newline.join(lines).encode(encoding))
    np.testing.assert_array_equal(read_theta(path, names), values)


@given(st.binary(max_size=60) | st.text('01.,;e-#a| \t\n"', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(tmp_path, content):
    (path := tmp_path / "table").write_bytes(content)
    try:
        assert read_data(path).ndim == 2
    except td.InputError as error:
        assert str(path) in str(error)
