"""A second header is skipped, and an odd first record is not. The tables are synthetic."""

import openpyxl
import pytest

import bnerkit as bk
from bnerkit.files import text_pieces
from tests.files.piecewise import in_pieces

NAMES = ["GEO_ID", "T1E", "T1M"]
DESCRIPTIONS = ["Geography", "Estimate!!Income in 2020", "Margin of Error!!Income in 2020"]
RECORDS = [[f"US{i}", 50000 + i, 2000 + i] for i in range(400)]


def written(path, *rows):
    if path.suffix == ".xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    else:
        path.write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("name", ["table.csv", "table.xlsx"])
@pytest.mark.parametrize("headers", [[DESCRIPTIONS], [DESCRIPTIONS, ["", "euros", "points"]]])
def test_further_headers_are_skipped(name, headers, tmp_path):
    path = written(tmp_path / name, NAMES, *headers, *RECORDS[:40])
    with pytest.warns(bk.DataWarning, match="second header") as caught:
        table = bk.read_table(path)
        assert len(bk.read_table(path, columns=["GEO_ID"], header_row=1)) == 40
    assert len(caught) == 2 * len(headers)
    assert list(table) == NAMES and table.to_numpy().tolist() == RECORDS[:40]
    assert table.index[0] == 2 + len(headers)


def test_they_are_skipped_in_a_file_that_is_read_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(text_pieces, "PIECE_BYTES", 1000)
    monkeypatch.setattr(text_pieces, "_TOP_BYTES", 500)
    path = written(tmp_path / "table.csv", NAMES, DESCRIPTIONS, *RECORDS)
    seen = {"in many pieces": 0}
    with pytest.warns(bk.DataWarning, match="second header"):
        assert in_pieces(path, seen).to_numpy().tolist() == RECORDS
    assert seen["in many pieces"]


@pytest.mark.parametrize("cells", [["refused", "refused"], ["refused", 3], ["65+", "12 kg"]])
def test_a_doubtful_row_is_refused_with_its_line(cells, tmp_path):
    path = written(tmp_path / "table.csv", NAMES, ["US", *cells], *RECORDS)
    with pytest.raises(bk.InputError, match="If line 2 is a second header, delete it"):
        bk.read_table(path)


def test_a_first_record_of_missing_values_is_kept(tmp_path):
    path = written(tmp_path / "table.csv", NAMES, ["US", "null", "missing"], *RECORDS)
    assert len(bk.read_table(path)) == 401
