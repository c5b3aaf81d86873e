import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest

import bnerkit as bk

pytestmark = pytest.mark.filterwarnings("error::bnerkit.errors.DataWarning")

CLEAN = "area,name,food,size\n07,Ávila,1234.5,2\n08,León,0.25,3\n10,A Coruña,-5.125,1200\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {
    "area": ["07", "08", "10"],
    "name": ["Ávila", "León", "A Coruña"],
    "food": [1234.5, 0.25, -5.125],
    "size": [2, 3, 1200],
}
R_ROWS = '"1","07","Ávila",1234.5,2\n"2","08","León",0.25,3\n"5","10","A Coruña",-5.125,1200\n'
R_TABLE = '"area","name","food","size"\n' + R_ROWS
VARIANTS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1234", "1\xa0234").replace("1200", "1 200"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1200", '"1,200"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "exponent": CLEAN.replace("1234.5", "+1.2345E+03"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Spending, by area\n\nYear,2020\n" + CLEAN,
    "title with commas": "Spending, by area, 2020\n" + EUROPEAN,
    "padded title": "Spending,,,\n,,,\n" + CLEAN + ",,,\n",
    "group names": ",,Spending,\n" + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n"),
    "lines of spaces": CLEAN.replace("\n", "\n  \n"),
    "spaces": CLEAN.replace(",", " , ").replace("León ", '"León"'),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in records": CLEAN.replace("\n", ",\n").replace("size,", "size"),
    "trailing separator in header": CLEAN.replace("size", "size,"),
    "write.csv": '"",' + R_TABLE,
    "write.table with commas": R_TABLE,
    "write.table": R_TABLE.replace(",", " "),
    "write.table with decimal commas": R_TABLE.replace(",", " ").replace(".", ","),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return bk.read_table(path, **options)

    return read


def column(*cells):
    return "id,x\n" + "".join(f"{i},{cell}\n" for i, cell in enumerate(cells))


@pytest.mark.parametrize("columns", [None, list(EXPECTED)])
@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_frame(read, variant, columns):
    frame = read(VARIANTS[variant], columns=columns)
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), pd.DataFrame(EXPECTED))


@pytest.mark.parametrize(
    ("text", "lines"),
    [("Title\n\na,b\n1,x\n\n,\n2,y\n", [4, 7]), ('a,b\n1,"x\ny"\n\n2,y', [2, 5])],
)
def test_index_holds_file_lines(read, text, lines):
    index = read(text).index
    assert (index.name, index.tolist()) == ("line", lines)


def test_lines_stay_right_across_blocks(read):
    with pytest.raises(bk.InputError, match=r"'oops' \(line 200003\)"):
        read("id,x\n\n" + "1,0.5\n" * 200_000 + "2,oops\n")


def test_record_blank_only_in_needed_columns_is_kept(read):
    assert read("a,b\n1,2\n3,\n", columns=["b"])["b"].isna().tolist() == [False, True]


def test_columns_match_loosely_and_other_faults_do_not_matter(read):
    text = " ANO\u0301S ,junk,junk,Food\n1,2,2,3.5\n4,oops,5,6.5\n"
    frame = read(text, columns=["food", "anós"], codes=["anós"])
    assert frame.to_dict("list") == {"food": [3.5, 6.5], "anós": ["1", "4"]}


def test_exact_name_beats_a_loose_match(read):
    assert read("n,N\n1,20\n", columns=["N"])["N"].tolist() == [20]


def test_callable_columns_see_the_header_and_help_find_it(read):
    def choose(names):
        return ["area", *(name for name in names if name.startswith("x"))]

    frame = read("made,by,us\n AREA, x1 ,y\n1,2,3\n", columns=choose)
    assert frame.to_dict("list") == {"area": [1], "x1": [2]}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("a,x\nu,1.234\n", {}, 1.234),
        ("a;x\nu;1,234\n", {}, 1.234),
        ("a\tx\n0,5\t1.234\n", {"columns": ["x"]}, 1234),
        ("a;x\nu;1.234\n", {"decimal": "."}, 1.234),
        ("a;x\nu;1.234\n", {"thousands": "."}, 1234),
        ("a,x\nu,1.234\n", {"decimal": ","}, 1234),
        ("a;x\nu;1'234.5\n", {}, 1234.5),
        ("x\n1,5\n2,5\n", {}, 1.5),
        ("a x\n1   0.1234567890123457\n", {}, 0.1234567890123457),
        ("a:x\n1:2\n", {"sep": ":"}, 2),
    ],
)
def test_number_notation(read, text, options, expected):
    assert read(text, **options)["x"].iloc[0] == expected


def test_usual_missing_values_among_numbers(read):
    values = read(column(1.5, "", "NA", "n/a", "NaN", ".", "-", "NULL", "#N/A", "None", 2))["x"]
    np.testing.assert_array_equal(values, [1.5, *[np.nan] * 9, 2])


def test_missing_replaces_the_usual_spellings(read):
    values = read(column(1, "-99.0", "refused"), missing=[-99, "Refused"])["x"]
    np.testing.assert_array_equal(values, [1, np.nan, np.nan])
    assert read(column("yes", "NA"), missing=[])["x"].tolist() == ["yes", "NA"]


def test_codes_are_missing_only_when_empty(read):
    values = read(column("NA", "7", "07", "None", ""), codes=["x"])["x"]
    assert values.fillna("gap").tolist() == ["NA", "7", "07", "None", "gap"]


def test_na_among_words_is_missing_with_a_warning(read):
    with pytest.warns(bk.DataWarning, match=r"'NA' \(line 3\) was read as missing"):
        assert read(column("rural", "NA", "urban"))["x"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "labels",
    [
        ["ZA", "NA", "BW"],
        ["Primary", "None"],
        ["1", "2", "3", "4+"] * 20,
        ["01", "02", "2A", "10"],
        ["A1", "B2", "100"],
        ["90071992547409931", "90071992547409932"],
        ["=1+1", "__import__('os')"],
    ],
)
def test_labels_stay_text(read, labels):
    assert read(column(*labels))["x"].tolist() == labels


def test_single_column_of_words(read):
    assert read("name\nA Coruña\nLa Rioja\n")["name"].tolist() == ["A Coruña", "La Rioja"]


def test_truth_values(read):
    assert read(column("TRUE", "FALSE"))["x"].tolist() == [True, False]
    assert read(column("TRUE", "NA"))["x"].tolist() == [True, pd.NA]


def test_row_names_that_say_something_are_kept(read):
    assert read(",x\nLeón,1\nLugo,2\n").to_dict("list") == {
        "column_1": ["León", "Lugo"],
        "x": [1, 2],
    }


def test_western_code_page_is_named_only_when_it_matters(read):
    raw = CLEAN.encode("cp1252")
    with pytest.warns(bk.DataWarning, match="cp1252.*'Ávila' on line 2"):
        assert read(raw).to_dict("list") == EXPECTED
    assert read(raw, columns=["size"])["size"].tolist() == EXPECTED["size"]


@pytest.mark.parametrize("stray", [b"\xe9", b"\x81"])
def test_a_stray_byte_in_an_unused_column_does_no_harm(read, stray):
    raw = b"note,a\xc3\xb1o\n" + stray + ",x\nfine,León\n".encode()
    assert read(raw, columns=["año"])["año"].tolist() == ["x", "León"]


def test_a_column_that_is_utf8_by_chance_is_pointed_out(read):
    with pytest.warns(bk.DataWarning, match="mostly not UTF-8.*'Ů'"):
        read("town,sex\n北京,女\n上海,女\n".encode("gbk"), columns=["sex"])


def test_utf8_below_a_stray_byte_in_the_same_column_is_refused(read):
    with pytest.raises(bk.InputError, match=r"line 3.*--encoding"):
        read(b"town\nC\xe1diz\n" + "Málaga\n".encode())


@pytest.mark.parametrize("label", ["€5", "ÉÉ", "−x", "北京"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_is_recognised_however_little_it_looks_like_prose(read, label, encoding):
    assert read(column(*[label] * 40).encode(encoding))["x"].tolist() == [label] * 40


@pytest.mark.parametrize("zeros", [1, 2, 3])
def test_padding_with_zero_bytes_is_not_taken_for_utf16(read, zeros):
    padded = "a#,b#,c,d,e\n1#,abc#,#,#,#\n".replace("#", "\0" * zeros)
    assert read(padded, columns=["a", "b"]).to_dict("list") == {"a": [1], "b": ["abc"]}


@pytest.mark.parametrize(
    ("name", "encoding"), [("Łódź", "cp1250"), ("Москва", "cp1251"), ("Muğla", "cp1254")]
)
def test_other_code_pages_must_be_named(read, name, encoding):
    raw = column(name).encode(encoding)
    with pytest.raises(bk.InputError, match=r"line 2.*--encoding"):
        read(raw)
    assert read(raw, encoding=encoding)["x"].tolist() == [name]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (column(*[1, 2, "refused"] * 5), "mixes numbers with words"),
        (column("rural", "Rural"), "both 'rural' and 'Rural'"),
        (column(1200, "05", 7), "keep every digit of '05'"),
        ("area,x\nA,1\nTotal,1\n", r"\(line 3\) is labelled 'Total'"),
        ("A,1,2\nB,3,4\n", "looks like data"),
        ("a,b\n1,2,5\n2,4,5\n", "row names"),
    ],
)
def test_assumptions_are_reported(read, text, message):
    with pytest.warns(bk.DataWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("a;x\nu;1.234\n", {}, "'1.234' (line 2), and the file does not show"),
        ('a,x\nu,"1,234"\n', {}, 'decimal="," (--decimal ,)'),
        ('a,x\n0.5,1.234\n0.5,"2,5"\n', {}, "--decimal"),
        ("a;x\nu;1.5\nv;2,5\n", {}, "'1.5' (line 2), with decimal commas, as in '2,5' (line 3)"),
        ("a;x\nu;1.5\n", {"decimal": ","}, "'1.5' (line 2), which is not a number"),
        (column(1.5, "see note", 2), {}, "holds numbers, but 'see note' (line 3)"),
        (column(*[1, 2, 3] * 30, "two"), {}, "'two' (line 92)"),
        (column(*range(100), *["refused"] * 200), {}, "'refused' (line 102, and 199 more"),
        (column(*(f"${i}" for i in range(50))), {}, "'$0' (line 2"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", {}, "has 2 fields, but the table has 3 columns"),
        ("a,b\n1,2\n3,4,5\n", {}, "Line 3 of"),
        ("a,b\nu,2,5\nv,4,5\n", {}, "has 3 fields"),
        ('a,b\n1,"x\n2,y\n3,z\n', {}, "quotation mark"),
        ("a,b\n1,2\n", {"columns": ["bb"]}, "no column 'bb'. Did you mean 'b'?"),
        ("a,b\n1,2\n", {"codes": ["area"]}, "no column 'area'"),
        ("Ab,AB\n1,2\n", {"columns": ["ab"]}, "2 columns named 'ab' (columns 1, 2)"),
        ("a,a\n1,2\n", {}, "2 columns named 'a'"),
        ("1,2\n3,4\n", {}, "header_row=1 (--header-row 1)"),
        ("a,b\n", {}, "no data"),
        ("", {}, "is empty"),
        (" \n\n", {}, "is empty"),
        (CLEAN, {"header_row": 9}, "past the end"),
        (CLEAN, {"header_row": 0}, "at least 1"),
        (CLEAN, {"sep": ";;"}, "one character"),
        (CLEAN, {"decimal": ",", "thousands": ","}, "cannot both"),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 of"),
        (CLEAN.encode() + b"11,C\xe1diz,1,1\n", {}, "on line 5 is in another encoding"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged"),
        (b"PK\x03\x04abc", {}, ".xlsx workbook"),
        (bytes(range(256)), {}, "not a text file"),
    ],
    ids=lambda value: ascii(value)[:30],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(bk.InputError, match=re.escape(message)):
        read(content, **options)


def test_header_row_accepts_numbers_as_names(read):
    frame = read("Title\n2019,2020\n3,4\n", header_row=2)
    assert frame.to_dict("list") == {"2019": [3], "2020": [4]}


def test_absent_file_and_folder(tmp_path):
    with pytest.raises(bk.InputError, match="does not exist"):
        bk.read_table(tmp_path / "absent.csv")
    with pytest.raises(bk.InputError, match="is a folder"):
        bk.read_table(tmp_path)


def test_long_columns_without_repeats(read):
    count = 110_000
    frame = read(column(*(f" {i}.5" for i in range(count)), "NA"), codes=["id"])
    np.testing.assert_array_equal(frame["x"], np.append(np.arange(count) + 0.5, np.nan))
    assert frame.loc[count + 2, "id"] == str(count)


def test_a_decimal_mark_taken_from_another_column_is_announced(read):
    with pytest.warns(bk.DataWarning, match=r"'1.234' \(line 2\).*--thousands \."):
        frame = read("y;month\n1.234;01.2020\n980;12.2020\n")
    assert frame["y"].tolist() == [1.234, 980]
    with pytest.warns(bk.DataWarning, match="other columns have one"):
        assert read("a\tx\n0.5\t1.234\n")["x"].item() == 1.234
    assert read("y;month\n1.234;01.2020\n980;12.2020\n", columns=["y"], thousands=".")[
        "y"
    ].tolist() == [1234, 980]


def test_codes_that_merge_as_numbers_are_pointed_out(read):
    with pytest.warns(bk.DataWarning, match=r"both '1.1' and '1.10'.*codes=\['x'\]"):
        read(column(*["1.1", "1.2", "1.10"] * 2))
