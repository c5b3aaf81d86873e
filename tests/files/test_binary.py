import shutil
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
import xlsxwriter

import bnerkit as bk

pytestmark = pytest.mark.filterwarnings("error::bnerkit.errors.DataWarning")

TABLE = pd.DataFrame(
    {"Area": ["07", "NA", "León"], "food": [1.234, np.nan, 2.5e-7], "size": [1, 2, 3]}
)
WRITERS = {
    "xlsx": bk.write_table,
    "parquet": lambda frame, path: frame.set_axis([9, 4, 6]).to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
}


def stored_copy(frame, path):
    """TABLE, which is synthetic, as LibreOffice 7.4 and R's haven 2.5 wrote it."""
    shutil.copy(Path(__file__).parent / "written_elsewhere" / f"table{path.suffix.lower()}", path)


WRITERS |= dict.fromkeys(["xls", "xlsm", "ods", "sas7bdat"], stored_copy)


def workbook(folder, **sheets):
    path = folder / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_give_the_same_frame(tmp_path, suffix):
    path = tmp_path / f"data.{suffix.upper()}"
    WRITERS[suffix](TABLE, path)
    frame = bk.read_table(path, codes=["area"])
    first = 2 if suffix in ("xlsx", "xls", "xlsm", "ods") else 1
    expected = TABLE.rename(columns=str.lower).set_axis(pd.RangeIndex(first, first + 3, name="row"))
    pd.testing.assert_frame_equal(frame, expected, rtol=1e-14, atol=0)
    chosen = bk.read_table(path, columns=["SIZE"], missing=[2])
    np.testing.assert_array_equal(chosen, [[1], [np.nan], [3]])


@pytest.mark.parametrize("suffix", WRITERS)
def test_truncated_files_are_refused(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    WRITERS[suffix](TABLE, path)
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(bk.InputError, match="damaged"):
        bk.read_table(path)


def test_spss_portable_file(tmp_path):
    plain = TABLE.replace({"León": "Leon"})
    pyreadstat.write_por(plain, tmp_path / "data.por")
    frame = bk.read_table(tmp_path / "data.por", columns=list(TABLE), codes=["Area"])
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), plain, rtol=1e-12)


def test_error_cells_are_read_as_their_text_would_be(tmp_path):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("notes")
        sheet = book.add_worksheet("data")
        sheet.write_row("Z2", ["a", "x", "y"])
        for row in (3, 4, 5):
            sheet.write_row(f"Z{row}", [row, 1.5, 2.5])
        sheet.write_formula("AA4", "=NA()", value="#N/A")
        sheet.write_formula("AB5", "=1/0", value="#DIV/0!")
    assert bk.read_table(path, columns=["x"])["x"].isna().tolist() == [False, True, False]
    with pytest.raises(bk.InputError, match=r"'y'.*'#DIV/0!' \(row 5\)"):
        bk.read_table(path)


@pytest.mark.parametrize("cell", ['<c r="B3" t="e">', "<c t='e' r='B3'>", '<c t="e">'])
def test_any_error_is_found_and_no_text_is_taken_for_one(tmp_path, cell):
    """The sheet is edited as other programs write it: with inline text, and a newer error."""
    rows = [["id", "note"], [1, 111], [2, 222], [3, "a"], [4, "b"]]
    edits = {
        '<c r="B2"><v>111</v>': '<c r="B2" t="inlineStr"><is><t>c t="e"</t></is>',
        '<c r="B3"><v>222</v>': f"{cell}<v>#SPILL!</v>",
    }
    path = tmp_path / "edited.xlsx"
    with zipfile.ZipFile(workbook(tmp_path, data=rows)) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            content = old.read(name).decode()
            for before, after in edits.items():
                content = content.replace(before, after)
            new.writestr(name, content)
    assert bk.read_table(path)["note"].tolist() == ['c t="e"', "#SPILL!", "a", "b"]


def test_sheet_with_title_margin_and_numbers_stored_as_text(tmp_path):
    rows = [[], ["", "Title"], ["", "area", "x"], ["", 7, 1.234], [], ["", "08", "2,5"]]
    frame = bk.read_table(workbook(tmp_path, data=rows), codes=["area"])
    assert frame.to_dict("index") == {4: {"area": "7", "x": 1.234}, 6: {"area": "08", "x": 2.5}}


def test_stray_word_names_its_sheet_row(tmp_path):
    path = workbook(tmp_path, data=[["a", "x"], [1, 1.5], [2, "see note"], [3, 2.5]])
    with pytest.raises(bk.InputError, match=r"'x'.*'see note' \(row 3\)"):
        bk.read_table(path)


def test_choice_of_sheet(tmp_path):
    path = workbook(tmp_path, notes=[["Read me"], ["first"]], one=[["x"], [1]], two=[["y"], [2]])
    for options in ({"columns": ["y"]}, {"sheet": "Two"}, {"sheet": 3}, {"sheet": "3"}):
        assert bk.read_table(path, **options).to_dict("list") == {"y": [2]}
    with pytest.raises(bk.InputError, match=r"several sheets.*--sheet"):
        bk.read_table(path)
    with pytest.raises(bk.InputError, match="no sheet 0"):
        bk.read_table(path, sheet=0)


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels(tmp_path, suffix):
    path = tmp_path / f"data.{suffix}"
    frame = pd.DataFrame({"area": [2, 1, 1], "school": [2, np.nan, 1], "age": [30, 99, 41]})
    labels = {
        "area": {1: "North", 2: "South"},
        "school": {1: "Primary", 2: "College", 3: "Unused"},
        "age": {99: "Refused"},
    }
    WRITERS[suffix](frame, path, variable_value_labels=labels)
    with pytest.warns(bk.DataWarning, match="'age'.*Refused"):
        result = bk.read_table(path, codes=["area"])
    assert result[["area", "age"]].to_dict("list") == {"area": [2, 1, 1], "age": [30, 99, 41]}
    assert result["school"].cat.categories.tolist() == ["Primary", "College"]
    assert result["school"].cat.codes.tolist() == [1, -1, 0]
    stored = bk.read_table(path, value_labels=False)
    np.testing.assert_array_equal(stored["school"], frame["school"])


def test_parquet_decimals_and_long_codes(tmp_path):
    path = tmp_path / "data.parquet"
    pyarrow.parquet.write_table(
        pa.table({"id": [2**53 + 1, None], "x": [Decimal("1.5")] * 2}), path
    )
    frame = bk.read_table(path, codes=["id"])
    assert frame["id"].tolist() == [2**53 + 1, pd.NA]
    assert (frame["x"].dtype, frame["x"].sum()) == (np.float64, 3)


def stata_with_long_texts(path, version, encoding, order="little"):
    """Write a strL column in some encoding, beside a short text and value labels."""
    towns = ["Córdoba", "León", "Córdoba"]
    blanks = [town.replace("ó", "#" * len("ó".encode(encoding))) for town in towns]
    frame = pd.DataFrame({"town": blanks, "code": list("abc"), "kind": pd.Categorical(list("xyx"))})
    frame.to_stata(path, version=version, convert_strl=["town"], write_index=False, byteorder=order)
    data = path.read_bytes()
    for town, blank in zip(towns, blanks, strict=True):
        data = data.replace(blank.encode(), town.encode(encoding))
    path.write_bytes(data)
    return frame.assign(town=towns).to_numpy().tolist()


@pytest.mark.parametrize("order", ["little", "big"])
@pytest.mark.parametrize("version", [117, 118, 119])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_stata_long_texts(tmp_path, version, encoding, order):
    expected = stata_with_long_texts(path := tmp_path / "a.dta", version, encoding, order)
    assert bk.read_table(path, encoding=encoding).to_numpy().tolist() == expected
    if encoding == "utf-8":
        assert bk.read_table(path).to_numpy().tolist() == expected
    elif version == 117:
        with pytest.warns(bk.DataWarning, match="cp1252.*Córdoba"):
            assert bk.read_table(path).to_numpy().tolist() == expected
    else:
        with pytest.raises(bk.InputError, match='encoding="cp1252"'):
            bk.read_table(path)


def test_long_texts_in_utf8_beside_short_ones_in_latin1(tmp_path):
    frame = pd.DataFrame({"city": ["Hà Nội"], "code": ["León"]})
    frame.to_stata(tmp_path / "a.dta", version=117, convert_strl=["city"], write_index=False)
    with pytest.warns(bk.DataWarning, match="León"):
        assert bk.read_table(tmp_path / "a.dta").to_numpy().tolist() == [["Hà Nội", "León"]]


def test_long_texts_in_a_code_page_can_be_read_alone(tmp_path):
    stata_with_long_texts(path := tmp_path / "a.dta", 118, "cp1252")
    frame = bk.read_table(path, columns=["town"], encoding="cp1252")
    assert frame["town"].tolist() == ["Córdoba", "León", "Córdoba"]
