import json
import types

import numpy as np
import pandas as pd
import pytest

from pystanpf import Settings
from pystanpf.program.data import prepare_data
from tests.support import build


def as_json(value):
    return json.dumps(prepare_data({"y": value})["y"])


@pytest.mark.parametrize(
    "value",
    [
        [1, 0, 3],
        [1.0, 0.0, 3.0],
        [np.float32(1), np.bool_(False), np.uint8(3)],
        *(np.array([1, 0, 3], dtype) for dtype in ("i1", "u8", "f2", "f4", ">f8", "g", object)),
        np.array([3, 9, 0, 9, 1])[::-2],
        np.ma.array([1, 0, 3]),
        pd.Series([1, 0, 3], index=[7, 5, 6], dtype="Int64"),
        pd.Series([1, 0, 3], dtype="category"),
        pd.Index([1.0, 0.0, 3.0]),
        types.SimpleNamespace(vector=np.array([1.0, 0.0, 3.0])),
    ],
)
def test_whole_numbers_become_integers(value):
    assert as_json(value) == "[1, 0, 3]"


@pytest.mark.parametrize(
    "value",
    [
        [1, None, 0],
        [1, "NaN", 0],
        [True, pd.NA, False],
        [1, np.ma.masked, 0],
        np.array([1, np.nan, 0], "f4"),
        np.ma.array([1, -999, 0], mask=[0, 1, 0]),
        *(pd.Series([1, None, 0], dtype=t) for t in ("Int32", "Float64", "boolean", object)),
    ],
)
def test_missing_values_become_nan(value):
    assert as_json(value) == "[1.0, NaN, 0.0]"


@pytest.mark.parametrize(
    "value",
    [
        [[1, 2.5], [None, 4]],
        np.asfortranarray([[1, 2.5], [np.nan, 4]]),
        [np.array([1, 2.5]), np.ma.array([3, 4], mask=[1, 0])],
        pd.DataFrame({"a": pd.array([1, None], dtype="Int64"), "b": [2.5, 4]}),
    ],
)
def test_matrices_keep_rows_and_fractions(value):
    assert as_json(value) == "[[1.0, 2.5], [NaN, 4.0]]"


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (True, "1"),
        (np.float64(2.5), "2.5"),
        (-np.inf, "-Infinity"),
        (2**40, "1099511627776.0"),
        (range(3), "[0, 1, 2]"),
        ([], "[]"),
        (np.empty((2, 0)), "[[], []]"),
        (np.array([1 + 2.5j]), "[[1.0, 2.5]]"),
        ([1 + 2.5j], "[[1.0, 2.5]]"),
        ([(1, np.array([2.5]))], '[{"1": 1, "2": [2.5]}]'),
    ],
)
def test_other_types(value, expected):
    assert as_json(value) == expected
    assert as_json(prepare_data({"y": value})["y"]) == expected


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ([[1, 2], [3]], "ragged: .* element 2"),
        ([[1, 2], [3, "two"]], r"'two' at y\[2, 2\]"),
        (np.ma.array(["x", 1, "z"], mask=[1, 0, 0], dtype=object), r"'z' at y\[3\]"),
        (pd.Series(["a"]), "'a'"),
        (pd.date_range("2020", periods=2), "dates"),
        ({1, 2}, "not a number"),
        (None, "None"),
    ],
)
def test_errors_name_the_variable(value, cause):
    with pytest.raises(ValueError, match=f"'y'.*{cause}"):
        prepare_data({"y": value})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": pd.Series([1, None, 2], dtype="Int64")}, r"y\[2\] is missing.* with -1"),
        ({"y": [1, 2, 3_000_000_000]}, r"y\[3\] is 3000000000, which is above Stan's largest int"),
        ({"y": [1, 2.5, 3]}, r"y\[2\] is 2.5, but the program declares an int"),
        ({"T": 3.5}, "T is 3.5"),
        ({"y": (1, 3, 2)}, "y is a tuple.* Pass a list"),
        ({"y": [(1,), (3,), (2,)]}, r"y\[1\] is a tuple"),
    ],
)
def test_what_stan_refuses_is_explained(changes, message):
    model, data = build("counts"), {"T": 3, "y": [1, 2, 3], "pf": Settings(), **changes}
    with pytest.raises(RuntimeError, match=f"^{message}"):
        model.bridgestan(data)
    with pytest.raises(RuntimeError, match=f"^{message}"):
        model.sample(data, chains=1, show_progress=False)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_json_files(tmp_path, encoding):
    path = tmp_path / "data.json"
    path.write_text('{"N": 2.0, "y": [1.5, "-inf"]}', encoding=encoding)
    assert json.dumps(prepare_data(path)) == '{"N": 2, "y": [1.5, -Infinity]}'
    path.write_text("N <- 2")
    with pytest.raises(ValueError, match=r"data\.json is not valid JSON"):
        prepare_data(path)
    path.write_text('{"y": [1], "N": 1, "y": [2]}')
    with pytest.raises(ValueError, match=r"data\.json .* gives 'y' twice"):
        prepare_data(path)
    with pytest.raises(TypeError, match="mapping"):
        prepare_data([1, 2])
