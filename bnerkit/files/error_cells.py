"""Find the cells of an Excel sheet that hold errors, which calamine reports as empty."""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

_BOOK, _RELATIONS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_ERROR_TYPE = re.compile(rb"""t=["']e["']""")


def error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Yield the row and column, from 0, and the text of each error in an .xlsx or .xlsm sheet."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if not {_BOOK, _RELATIONS} <= set(archive.namelist()):
            return
        content = archive.read(_part_of(archive, sheet))
    if not _ERROR_TYPE.search(content):
        return
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        # A row or a cell without a reference follows the one before it.
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element.iterfind("{*}c"):
            column = _column_of(cell.attrib["r"]) if "r" in cell.attrib else column + 1
            if cell.get("t") == "e":
                yield row, column, cell.findtext("{*}v") or "#ERROR!"
        element.clear()


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read(_BOOK)).iterfind("{*}sheets/{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    wanted = next(value for key, value in entry.items() if key.endswith("}id"))
    relations = ElementTree.fromstring(archive.read(_RELATIONS))
    target = next(item.attrib["Target"] for item in relations if item.get("Id") == wanted)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")


def _column_of(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789").upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1
