"""What is read or written is what the file meant, in the cases where it could silently not be."""

import struct
import warnings
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import bnerkit as bk
from bnerkit.files import pieces

WORDS = [("Plzeň", "cp1250"), ("Москва", "cp1251"), ("León", "utf-8"), ("León", "cp1252")]


def old_file(path, word, encoding, place):
    """Write a placeholder, and swap in the word's bytes, in a file that names no encoding."""
    raw = word.encode(encoding)
    marker = "Q" * len(raw)
    frame = pd.DataFrame({"town": [marker, "x"] if place == "cell" else [1.0, 2.0], "y": [1.5, 2]})
    labels = {"town": {1: marker, 2: "x"}} if place == "label" else None
    if path.suffix == ".dta":
        version = 13 if path.stem == "117" else 10
        pyreadstat.write_dta(
            frame.astype({"town": "int32"}) if labels else frame,
            str(path),
            version=version,
            variable_value_labels=labels,
        )
    elif path.suffix == ".sav":
        pyreadstat.write_sav(frame, str(path), variable_value_labels=labels)
    else:
        pyreadstat.write_xport(frame, str(path))
    unnamed = path.read_bytes().replace(struct.pack("<i", 65001), struct.pack("<i", 2))
    unnamed = unnamed.replace(struct.pack("<4i", 7, 20, 1, 5) + b"UTF-8", b"")
    path.write_bytes(unnamed.replace(marker.encode(), raw))
    return path


@pytest.mark.parametrize(("word", "encoding"), WORDS)
@pytest.mark.parametrize(
    ("name", "place"),
    [
        ("117.dta", "cell"),
        ("114.dta", "cell"),
        ("117.dta", "label"),
        ("a.sav", "cell"),
        ("a.sav", "label"),
        ("a.xpt", "cell"),
    ],
)
def test_text_is_right_or_the_encoding_is_asked_for(tmp_path, name, place, word, encoding):
    path = old_file(tmp_path / name, word, encoding, place)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert bk.read_table(path, encoding=encoding)["town"].iloc[0] == word
        assert list(bk.read_table(path, columns=["y"])["y"]) == [1.5, 2]
        if encoding == "utf-8":
            assert bk.read_table(path)["town"].iloc[0] == word
        else:
            with pytest.raises((bk.InputError, bk.DataWarning), match="encoding="):
                bk.read_table(path)


def test_a_stated_encoding_is_believed(tmp_path):
    path = old_file(tmp_path / "a.sav", "Þórður", "cp1252", "cell")
    machine = struct.pack("<4i", 7, 3, 4, 8)
    data = bytearray(path.read_bytes())
    struct.pack_into("<i", data, data.index(machine) + 44, 1252)
    path.write_bytes(data)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert bk.read_table(path)["town"].iloc[0] == "Þórður"


def test_two_codes_under_one_label_name_the_remedy(tmp_path):
    frame = pd.DataFrame({"job": np.array([1, 2, 3], "int32")})
    labels = {"job": {1: "farm", 2: "other", 3: "other"}}
    pyreadstat.write_dta(frame, str(tmp_path / "a.dta"), variable_value_labels=labels)
    with pytest.warns(bk.DataWarning, match=r"--codes job.*C\(job\)"):
        bk.read_table(tmp_path / "a.dta")


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float64", "category"])
@pytest.mark.parametrize("mark", [-99.9, 1e30, 1e-7])
def test_missing_values_of_any_precision(tmp_path, dtype, mark):
    pd.DataFrame({"x": [mark, 1.5]}).astype(dtype).to_parquet(tmp_path / "a.parquet")
    assert list(bk.read_table(tmp_path / "a.parquet", missing=[mark])["x"].isna()) == [True, False]


def test_a_named_range_index_is_a_column(tmp_path, units, fit, population, monkeypatch):
    frame = population.data.drop(columns="unit").set_axis(
        pd.RangeIndex(100, 100 + len(units), name="unit")
    )
    frame.to_parquet(path := tmp_path / "a.parquet", row_group_size=70)
    assert list(bk.read_table(path, columns=["unit"])["unit"]) == list(units["unit"])
    monkeypatch.setattr(pieces, "ROWS_AT_ONCE", 50)
    found, expected = (
        fit.predict(own, bootstrap=0).wide() for own in (bk.Population(path, id="unit"), population)
    )
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize("dtype", ["int64", "uint64", "Int64", "category", object, Decimal])
def test_long_codes_keep_their_digits_in_a_workbook(tmp_path, dtype):
    codes = [7, *range(10**16 + 1, 10**16 + 11)]
    column = list(map(Decimal, codes)) if dtype is Decimal else pd.Series(codes, dtype=dtype)
    frame = pd.DataFrame({"domain": column, "n": 3})
    bk.write_table(frame, tmp_path / "a.xlsx")
    found = bk.read_table(tmp_path / "a.xlsx", codes=["domain"])
    assert list(found["domain"]) == list(map(str, codes)) and found["n"].dtype.kind == "i"


@pytest.mark.parametrize("suffix", [".xlsx", ".csv", ".parquet"])
def test_two_levels_of_columns(tmp_path, fit, population, suffix):
    table = fit.predict(population, bootstrap=0).table.replace("mean_food", "=1+1")
    wide = table.pivot(index="domain", columns="indicator", values=["estimate", "rmse"])
    bk.write_table(wide, path := tmp_path / f"a{suffix}")
    if suffix == ".xlsx":
        found = pd.read_excel(path, header=[0, 1], engine="openpyxl")
    elif suffix == ".csv":
        found = pd.read_csv(path, header=[0, 1])
    else:
        found = pd.read_parquet(path)
    np.testing.assert_allclose(found.iloc[:, 1:], wide)
    assert "estimate" in str(found.columns[1]) and "=1+1" in str(found.columns[1])


def test_a_file_that_cannot_be_replaced_is_saved_beside_it(tmp_path, monkeypatch):
    def held(*_):
        raise PermissionError(13, "Access is denied")

    for name in ("a.csv", "a-2.csv"):
        (tmp_path / name).write_text("old")
    monkeypatch.setattr(Path, "replace", held)
    with pytest.raises(bk.InputError, match=r"Access is denied.*saved as '.*a-3\.csv'"):
        bk.write_table(pd.DataFrame({"x": [1]}), tmp_path / "a.csv")
    found = {own.name: own.read_text() for own in tmp_path.iterdir()}
    assert found == {"a.csv": "old", "a-2.csv": "old", "a-3.csv": "x\n1\n"}
