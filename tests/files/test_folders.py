"""A folder of Parquet files is read whole and once, or refused by name."""

import json
import os
import shutil
from pathlib import Path
from urllib.parse import quote

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest

import bnerkit as bk
from tests.files.piecewise import in_pieces

pytestmark = pytest.mark.filterwarnings("error::bnerkit.errors.DataWarning")
TABLE = pd.DataFrame({"unit": range(6), "area": [1, 1, 2, 2, 3, 3]})
DELTA = Path(__file__).parent / "written_elsewhere" / "delta"


@pytest.fixture
def folder(tmp_path):
    TABLE.to_parquet(tmp_path / "census", partition_cols=["area"], index=False)
    return tmp_path / "census"


def rows(path, **options):
    return sorted(in_pieces(path, **options).to_numpy().tolist())


def test_links_are_followed_but_not_round_in_circles(folder, tmp_path):
    (folder / "area=2").rename(tmp_path / "other disk")
    (folder / "area=2").symlink_to(tmp_path / "other disk")
    (folder / "area=3" / "back").symlink_to(folder)
    assert rows(folder) == TABLE.to_numpy().tolist()


def test_a_file_that_a_link_repeats_counts_once(folder):
    (folder / "area=1" / "latest.parquet").symlink_to(next((folder / "area=1").iterdir()))
    with pytest.warns(bk.DataWarning, match="read once"):
        assert rows(folder) == TABLE.to_numpy().tolist()


@pytest.mark.parametrize("name", ["area=4", "area=1/part-9.parquet"])
def test_a_broken_link_is_named(folder, name):
    (folder / name).symlink_to(folder / "gone")
    with pytest.raises(bk.InputError, match=f"{name}' is a broken link"):
        rows(folder)


def test_a_partition_that_may_not_be_listed_is_named(folder, monkeypatch):
    # Permissions would not stop the superuser, who often runs the tests.
    def closed(path, iterdir=Path.iterdir):
        if path.name in ("area=2", ".Trashes", "lost+found"):
            raise PermissionError(13, os.strerror(13), str(path))
        return iterdir(path)

    (folder / ".Trashes").mkdir()
    (folder / "lost+found").mkdir()
    monkeypatch.setattr(Path, "iterdir", closed)
    with pytest.raises(bk.InputError, match=r"Cannot list .*area=2': Permission denied"):
        rows(folder)
    (folder / "area=2").rename(folder / "area=9")
    assert len(rows(folder)) == 6


def test_what_macos_and_spark_leave_is_passed_over(folder):
    for name in ("._area=1", "area=1/._part-0.parquet", ".DS_Store", "_SUCCESS", "area=2/.a.crc"):
        (folder / name).write_bytes(b"\0\5\26\7")
    assert rows(folder) == TABLE.to_numpy().tolist()


@pytest.mark.parametrize(
    ("names", "codes", "expected"),
    [
        (["true", "False"], [], [False, True]),
        (["1.5", "2"], [], [1.5, 2.0]),
        (["1.1", "1.10"], ["key"], ["1.1", "1.10"]),
        (["1.1", "1.10"], [], ["1.1", "1.10"]),
        (["07", "12"], [], ["07", "12"]),
    ],
)
def test_partitions_that_other_programs_write(names, codes, expected, tmp_path):
    for name in names:
        (tmp_path / f"key={name}").mkdir()
        pyarrow.parquet.write_table(pa.table({"x": [1]}), tmp_path / f"key={name}" / "a.parquet")
    found = sorted(in_pieces(tmp_path, codes=codes)["key"].tolist())
    assert found == expected and type(found[0]) is type(expected[0])


@pytest.fixture
def delta(tmp_path):
    """Written by deltalake: `TABLE`, a deletion, a checkpoint, an update and one more row."""
    return shutil.copytree(DELTA, tmp_path / "lake" / "census")


CURRENT = [[1, 1], [2, 2], [4, 3], [5, 3], [6, 4], [30, 2]]


def test_a_delta_table_is_read_as_its_log_says(delta):
    assert len(pd.read_parquet(delta)) > len(CURRENT)
    assert rows(delta) == rows(delta.parent) == CURRENT
    assert rows(delta / "area=2", columns=["unit"]) == [[2], [30]]
    for early in sorted((delta / "_delta_log").glob("*.json"))[:2]:
        early.unlink()
    assert rows(delta) == CURRENT


def test_a_delta_log_is_replayed_without_its_checkpoint(delta):
    next((delta / "_delta_log").glob("*.checkpoint.parquet")).unlink()
    assert rows(delta) == CURRENT
    (delta / "_delta_log" / f"{1:020}.json").unlink()
    with pytest.raises(bk.InputError, match="_delta_log lacks the commit 1"):
        rows(delta)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        ({"add": {"path": "a.parquet", "deletionVector": {"offset": 1}}}, "deletion vectors"),
        ({"metaData": {"configuration": {"delta.columnMapping.mode": "name"}}}, "column mapping"),
        ({"protocol": {"readerFeatures": ["catalogManaged"]}}, "'catalogManaged'"),
        ({"add": {"path": "s3://bucket/a.parquet"}}, "other folders"),
        ({"add": {"path": "gone%20away.parquet"}}, r"missing \('gone away.parquet'"),
        ({"add": {"size": 1}}, "cannot be read"),
    ],
)
def test_what_else_a_delta_log_may_say_is_refused(delta, action, message):
    (delta / "_delta_log" / f"{4:020}.json").write_text(json.dumps(action))
    with pytest.raises(bk.InputError, match=f"Delta table.*{message}"):
        rows(delta)


@pytest.mark.parametrize(
    ("mark", "name"), [("metadata/00001-a.metadata.json", "Iceberg"), (".hoodie/a.commit", "Hudi")]
)
@pytest.mark.parametrize("part", ["", "data", "data/area=1", ".."])
def test_iceberg_and_hudi_tables_are_refused_by_name(mark, name, part, tmp_path):
    root = tmp_path / "census"
    (root / mark).parent.mkdir(parents=True)
    (root / mark).write_text("{}")
    TABLE.to_parquet(root / "data", partition_cols=["area"])
    with pytest.raises(bk.InputError, match=name):
        rows((root / part).resolve())


def write_unit(path, unit):
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(pa.table({"unit": [unit]}), path)


@pytest.mark.parametrize(
    ("declared", "texts", "expected"),
    [
        ("string", ["1.1", "1.20"], ["1.1", "1.20"]),
        ("string", ["1", "2"], ["1", "2"]),
        ("string", ["true", "false"], ["true", "false"]),
        ("date", ["2020-01-01"], ["2020-01-01"]),
        ("long", ["-1", "1234567890123456789"], [-1, 1234567890123456789]),
        ("double", ["1", "1.0E10"], [1.0, 1e10]),
        ("decimal(3,2)", ["1.10", "2.00"], [1.1, 2.0]),
        ("boolean", ["true", "false"], [True, False]),
        ("long", ["one"], None),
    ],
)
def test_delta_partitions_have_the_declared_type(declared, texts, expected, tmp_path):
    schema = {"fields": [{"name": "key", "type": declared}, {"name": "unit", "type": "long"}]}
    log = [{"metaData": {"schemaString": json.dumps(schema)}}]
    for unit, text in enumerate(texts):
        write_unit(tmp_path / f"{unit}.parquet", unit)
        log.append({"add": {"path": f"{unit}.parquet", "partitionValues": {"key": text}}})
    (tmp_path / "_delta_log").mkdir()
    (tmp_path / "_delta_log" / f"{0:020}.json").write_text("\n".join(map(json.dumps, log)))
    if expected is None:
        with pytest.raises(bk.InputError, match="'key' has the type long"):
            in_pieces(tmp_path)
    else:
        found = in_pieces(tmp_path)["key"].tolist()
        assert found == expected and type(found[0]) is type(expected[0])


def test_a_streaming_job_is_read_as_its_log_says(tmp_path):
    root = tmp_path / "year=2020"
    names = ["area=a b/0.parquet", "area=c/1.parquet", "area=c/2.parquet", "area=c/failed.parquet"]
    for unit, name in enumerate(names):
        write_unit(root / name, unit)
    log = root / "_spark_metadata"
    log.mkdir()
    for batch, listed in {"8": ["gone"], "9.compact": names[:2], "10": names[2:3]}.items():
        entries = [{"path": f"file:/old/year=2020/{quote(x)}", "action": "add"} for x in listed]
        (log / batch).write_text("\n".join(["v1", *map(json.dumps, entries)]))

    for path, units in [(root, [0, 1, 2]), (tmp_path, [0, 1, 2]), (root / "area=c", [1, 2])]:
        with pytest.warns(bk.DataWarning, match=r"1 file .*failed\.parquet"):
            assert in_pieces(path)["unit"].tolist() == units
    (root / names[3]).unlink()
    assert rows(root) == [[0, "a b"], [1, "c"], [2, "c"]]
    (root / names[2]).unlink()
    with pytest.raises(bk.InputError, match=r"Spark.*missing.*2\.parquet"):
        rows(root)
    (log / "10").rename(log / "11")
    with pytest.raises(bk.InputError, match="lacks the batch 10"):
        rows(root)


def test_databricks_markers_are_followed(tmp_path):
    folder = tmp_path / "area=1"
    # Write 1 is so old that its markers are gone. Write 3 replaced write 2, and write 4 failed.
    old, replaced, current, retried, failed = (
        f"part-{unit}-tid-{write}-a.parquet" for unit, write in enumerate([1, 2, 3, 3, 4])
    )
    for unit, name in enumerate([old, replaced, current, retried, failed]):
        write_unit(folder / name, unit)
    (folder / "_committed_2").write_text(json.dumps({"added": [replaced], "removed": []}))
    (folder / "_committed_3").write_text(json.dumps({"added": [current], "removed": [replaced]}))
    (folder / "_started_4").touch()
    with pytest.warns(bk.DataWarning, match="finished writing 2 files"):
        assert rows(tmp_path) == [[0, 1], [2, 1]]
    (folder / current).unlink()
    with pytest.raises(bk.InputError, match=f"missing.*{current}"):
        rows(tmp_path)
    (folder / "_committed_3").write_text("{")
    with pytest.raises(bk.InputError, match=r"cannot be read \(_committed_3"):
        rows(tmp_path)
