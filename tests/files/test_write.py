import os

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest

import bnerkit as bk
from bnerkit.files.write import atomic_path, check_destination, csv_text

LABELS = ["=1+1", "{=SUM(A1)}", "@home", "+A1", "-2+3", "\t=1", "-5", "07", "Ávila"]
TABLE = pd.DataFrame({"domain": ["Ávila", "León"], "estimate": [-0.125, np.nan], "n": [3, 0]})


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("out.csv", pd.read_csv),
        ("out.TSV", lambda path: pd.read_csv(path, sep="\t")),
        ("out.parquet", pd.read_parquet),
        ("out.xlsx", lambda path: pd.read_excel(path, engine="openpyxl")),
    ],
)
def test_each_format_holds_the_table(tmp_path, name, read):
    bk.write_table(TABLE, tmp_path / name)
    pd.testing.assert_frame_equal(read(tmp_path / name), TABLE)
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_defuses_formulas_and_leaves_numbers(tmp_path, dtype):
    frame = pd.DataFrame({"=name": pd.Series(LABELS, dtype=dtype), "value": -1.5})
    expected = ["'=1+1", "{=SUM(A1)}", "'@home", "'+A1", "'-2+3", "'\t=1", "-5", "07", "Ávila"]
    assert csv_text(frame).split("\n") == ["'=name,value", *(f"{x},-1.5" for x in expected), ""]
    bk.write_table(frame, tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_bytes().decode() == csv_text(frame)
    assert frame["=name"].tolist() == LABELS


def test_excel_stores_labels_as_strings(tmp_path):
    bk.write_table(pd.DataFrame({"=name": LABELS}), tmp_path / "out.xlsx")
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [cell.value for cell in cells] == ["=name", *LABELS]
    assert {cell.data_type for cell in cells} == {"s"}


def test_index_is_written_unless_it_numbers_the_rows():
    frame = pd.DataFrame({"x": [1, 2]}, index=[7, 9])
    assert csv_text(frame) == csv_text(frame.rename_axis("line")) == "x\n1\n2\n"
    assert csv_text(frame.rename_axis("domain")) == "domain,x\n7,1\n9,2\n"


def test_failure_keeps_the_earlier_file(tmp_path):
    path = tmp_path / "out.parquet"
    path.write_text("earlier")
    with pytest.raises(bk.InputError, match="Parquet cannot hold"):
        bk.write_table(pd.DataFrame({"mixed": [1, "a"]}), path)
    with pytest.raises(KeyboardInterrupt), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert path.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits and symbolic links")
def test_permissions_and_links_behave_as_for_a_plain_write(tmp_path):
    plain, path, link = (tmp_path / name for name in ("plain", "out.csv", "link.csv"))
    plain.touch()
    bk.write_table(TABLE.head(1), path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o600)
    link.symlink_to(path)
    bk.write_table(TABLE, link)
    assert path.stat().st_mode & 0o777 == 0o600
    assert path.read_text(encoding="utf-8") == csv_text(TABLE)


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.doc", "must end in"), ("absent/out.csv", "no folder"), ("folder.csv", "is a folder")],
)
def test_bad_destinations_are_refused(tmp_path, name, message):
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(bk.InputError, match=message):
        check_destination(tmp_path / name)


def test_table_too_long_for_excel_is_refused(tmp_path):
    with pytest.raises(bk.InputError, match="does not fit"):
        bk.write_table(pd.DataFrame({"x": np.zeros(2**20)}), tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "sep"), [("out.csv", ","), ("out.tsv", "\t")])
def test_a_carriage_return_splits_no_row(tmp_path, name, sep):
    table = pd.DataFrame({"a\rb": ["North\r", "South\r=1+1", "x\r\ny"], "n": [1, 2, 3]})
    bk.write_table(table, tmp_path / name)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name, sep=sep), table)
    assert csv_text(table) == '"a\rb",n\n"North\r",1\n"South\r=1+1",2\n"x\r\ny",3\n'


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"a": ["😀" * 20_000]}),
        pd.DataFrame({"a": ["x" * 40_000]}, dtype=pd.ArrowDtype(pa.string())),
        pd.DataFrame({"a": ["x" * 40_000]}, dtype="category"),
        pd.DataFrame({"a": [["x"] * 10_000]}),
        pd.DataFrame({"x" * 40_000: [1.5]}),
    ],
)
def test_text_that_excel_would_cut_is_refused(tmp_path, table):
    with pytest.raises(bk.InputError, match="does not fit in an Excel cell"):
        bk.write_table(table, tmp_path / "out.xlsx")


def test_the_longest_text_that_fits_is_kept_whole(tmp_path):
    texts = ["x" * 32_767, "😀" * 16_383]
    bk.write_table(pd.DataFrame({"a": texts}), tmp_path / "out.xlsx")
    assert pd.read_excel(tmp_path / "out.xlsx", engine="openpyxl")["a"].tolist() == texts


def test_codes_with_decimals_show_in_full(tmp_path):
    table = pd.DataFrame({"domain": [101.01, 101.02], "estimate": [101 + 1 / 3, 2 / 3]})
    bk.write_table(table, tmp_path / "out.xlsx", metadata=TABLE)
    code, estimate = openpyxl.load_workbook(tmp_path / "out.xlsx")["table"][2]
    assert code.number_format == "0.0#####" and estimate.number_format.startswith("[>=100]")


def test_a_record_that_no_cell_could_hold_goes_on_in_further_rows(fit, population, tmp_path):
    names = {area: f"Municipality {area} " + "x" * 4000 for area in range(1, 11)}
    known = {"mean_food": dict.fromkeys(names.values(), 6.5)}
    with pytest.warns(bk.ModelWarning, match="Benchmarking moves"):
        estimates = fit.predict(population, benchmark=known, benchmark_by=names, bootstrap=0, rng=1)
    estimates.to_excel(tmp_path / "out.xlsx")
    record = pd.read_excel(tmp_path / "out.xlsx", "metadata", engine="openpyxl")
    parts = record.loc[record["item"].isin(["benchmark", "benchmark (continued)"]), "value"]
    assert len(parts) == 3 and all(f"{name}: 6.5" in "".join(parts) for name in names.values())
