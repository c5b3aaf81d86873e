"""Neighbours in every form give the table that a synthetic grid of squares is known to have."""

import re
import shutil

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
from shapely import box

import bnerkit as bk

CODES = list(range(64))
ROW, COLUMN = np.divmod(CODES, 8)
STEPS = np.maximum(abs(ROW - ROW[:, None]), abs(COLUMN - COLUMN[:, None]))
EXPECTED = (STEPS == 1).astype(int)
LISTS = {code: np.flatnonzero(EXPECTED[code]).tolist() for code in CODES}


def grid(gap=0.0):
    """Squares 1 km wide, of which every third stops short of its borders by ``gap`` metres."""
    squares = []
    for code, x, y in zip(CODES, 1000 * COLUMN, 1000 * ROW, strict=True):
        inset = gap if code % 3 == 0 else 0
        squares.append(box(x + inset, y + inset, x + 1000 - inset, y + 1000 - inset))
    return geopandas.GeoDataFrame({"id": CODES}, geometry=squares, crs=3857)


def test_the_warning_names_the_islands_and_a_tolerance_that_mends_the_map():
    with pytest.warns(bk.DataWarning, match="22 domains") as caught:
        assert (bk.adjacency(grid(0.01), CODES).sum() == 0).sum() == 22
    message = str(caught[0].message)
    assert ", ".join(map(str, CODES[::3])) in message
    tolerance = float(re.search(r"tolerance=([\d.]+)", message)[1])
    assert (bk.adjacency(grid(0.01), CODES, tolerance=tolerance) == EXPECTED).all(axis=None)
    # Islands that lie well apart are no cause for a warning.
    assert (bk.adjacency(grid(100), CODES).sum() == 0).sum() == 22


def test_every_form_gives_the_same_table(tmp_path):
    weights = libpysal.weights.W(LISTS)
    weights.to_file(str(tmp_path / "map.gal"))
    pairs = pd.DataFrame(np.argwhere(EXPECTED), columns=["one", "other"])
    for name in ("pairs.csv", "pairs.xlsx", "pairs.parquet"):
        bk.write_table(pairs, tmp_path / name)
    (tmp_path / "shapes").mkdir()
    grid().to_file(tmp_path / "shapes" / "map.shp")
    shutil.make_archive(tmp_path / "map", "zip", tmp_path / "shapes")
    grid().to_file(tmp_path / "map.gpkg")
    (tmp_path / "map.txt").write_text(grid().to_json())

    objects = [
        LISTS,
        weights,
        libpysal.graph.Graph.from_W(weights),
        bk.adjacency(LISTS, CODES[::-1]),
    ]
    for given in [*objects, *tmp_path.glob("*.*"), str(tmp_path / "shapes" / "map.shp")]:
        assert (bk.adjacency(given, CODES) == EXPECTED).all(axis=None), given


def test_codes_in_files_keep_their_spelling(tmp_path):
    (tmp_path / "map.gal").write_text("0 3 map code\n1.1 0\n\n1.10 1\n2A\n2A 1\n1.10\n")
    (tmp_path / "pairs.csv").write_text("one,other\n1.10,2A\n")
    for path in tmp_path.iterdir():
        assert bk.adjacency(path, ["1.1", "1.10", "2A"]).sum().tolist() == [0, 1, 1]


def test_areas_that_are_numbered_from_another_start_are_noticed():
    with pytest.warns(bk.DataWarning, match=r"1 domain \(64\).*do name 0"):
        bk.adjacency(LISTS, range(1, 65))


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("map.gal", "3\na 1\nb\nb 1\na\n", "announces 3 areas, and lists 2"),
        ("map.gal", "2\na 1\nb\nb 1\n", "ends within the neighbours of 'b'"),
        ("map.gal", "2\na 1\nb\nb", "ends too soon"),
        ("pairs.csv", "a,b\nb,c\n", "no header"),
        ("map.shp", "no shapes", "cannot be read as shapes"),
    ],
)
def test_faulty_files_are_refused(name, content, message, tmp_path):
    (tmp_path / name).write_text(content)
    with pytest.raises(bk.InputError, match=message):
        bk.adjacency(tmp_path / name, ["a", "b", "c"])


def test_faulty_arguments_are_refused(tmp_path):
    for layer in ("districts", "provinces"):
        grid().to_file(tmp_path / "map.gpkg", layer=layer)
    for given, tolerance, message in [
        (tmp_path / "map.gpkg", None, "2 layers"),
        (tmp_path / "absent.shp", None, "no such file"),
        ({0: "12"}, None, "must be a list"),
        (LISTS, 1, "Give shapes"),
        (grid(), -1, "at least 0"),
        (grid(), np.nan, "at least 0"),
    ]:
        with pytest.raises(bk.InputError, match=message):
            bk.adjacency(given, CODES, tolerance=tolerance)
