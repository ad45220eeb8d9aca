import pickle

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torchdelfi as td
from torchdelfi.io.tables import read_data, read_observation, read_theta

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
}


@pytest.mark.parametrize("content", TEXTS.values(), ids=TEXTS)
def test_each_text_form_gives_the_clean_table(content, tmp_path):
    (path := tmp_path / "table.txt").write_bytes(content)
    np.testing.assert_array_equal(read_theta(path, ["a", "b"]), VALUES)
    np.testing.assert_array_equal(read_data(path).values, VALUES)


def test_named_columns_are_matched_in_any_order_and_case(tmp_path):
    (path := tmp_path / "theta.csv").write_text(CSV + ",\n,\n")
    np.testing.assert_array_equal(read_theta(path, ["B", "A"]), VALUES[:, ::-1])
    with pytest.raises(td.InputError, match="one column named 'c'"):
        read_theta(path, ["a", "c"])


def test_binary_forms(tmp_path):
    np.save(tmp_path / "one.npy", VALUES)
    np.savez(tmp_path / "both.npz", theta=VALUES, x=2 * VALUES)
    with h5py.File(tmp_path / "named.h5", "w") as file:
        file["runs/B"], file["runs/A"] = VALUES[:, 1], VALUES[:, 0]
    for name in ("one.npy", "both.npz", "both.npz:theta", "named.h5"):
        np.testing.assert_array_equal(read_theta(tmp_path / name, ["a", "b"]), VALUES)
    np.testing.assert_array_equal(read_data(tmp_path / "both.npz").values, 2 * VALUES)
    with pytest.raises(td.InputError, match="name the one for data"):
        read_data(tmp_path / "named.h5")


@pytest.mark.parametrize("text", ["0.5 -1 2", "0.5\n-1\n2", "x\n0.5\n-1\n2", ",x\n0,0.5\n1,-1\n2,2", "0,5;-1;2"])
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


@given(st.binary(max_size=60) | st.text('01.,;e-#a \t\n"', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(tmp_path, content):
    (path := tmp_path / "table").write_bytes(content)
    try:
        assert read_data(path).values.ndim == 2
    except td.InputError as error:
        assert str(path) in str(error)
