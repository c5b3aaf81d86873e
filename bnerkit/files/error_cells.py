"""Make calamine read the error cells of an Excel sheet, which it would report as empty.

A cell of type ``e`` stores its error's text just as one of type ``str`` stores a formula's. So a
copy of the workbook with that one attribute changed gives the text, and calamine does the parsing.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

_BOOK, _RELATIONS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_ERROR_TYPE = re.compile(rb"""t=["']e["']""")
# The same within a cell's tag, and not in its text. It is much slower to search for.
_ERROR_CELL = re.compile(rb"(<(?:\w+:)?c\b[^<>]*\s)" + _ERROR_TYPE.pattern)


def with_errors_as_text(path: Path, sheet: str) -> io.BytesIO | None:
    """Return such a copy of an .xlsx or .xlsm file's sheet, or None if it holds no error."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        if not {_BOOK, _RELATIONS} <= set(archive.namelist()):
            return None
        part = _part_of(archive, sheet)
        content = archive.read(part)
        if not _ERROR_TYPE.search(content):
            return None
        with zipfile.ZipFile(copy := io.BytesIO(), "w") as changed:
            changed.writestr(part, _ERROR_CELL.sub(rb'\1t="str"', content))
            for name in set(archive.namelist()) - {part}:
                if not name.startswith("xl/worksheets/"):
                    changed.writestr(name, archive.read(name))
    copy.seek(0)
    return copy


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    """Name the sheet's file in the archive, so that a small sheet never pays for a large one."""
    sheets = ElementTree.fromstring(archive.read(_BOOK)).iterfind("{*}sheets/{*}sheet")
    entry = next(entry for entry in sheets if entry.get("name") == sheet)
    wanted = next(value for key, value in entry.items() if key.endswith("}id"))
    relations = ElementTree.fromstring(archive.read(_RELATIONS))
    target = next(item.attrib["Target"] for item in relations if item.get("Id") == wanted)
    return posixpath.normpath(posixpath.join("xl", target)).lstrip("/")
