"""Make the library calamine read an Excel sheet's error cells, which it would report as empty.

An error such as ``#DIV/0!`` must not pass for a missing value. An .xlsx file is a zip archive of
XML files, in which a cell of type ``e`` stores its error's text just as one of type ``str`` stores
a formula's. So a copy of the workbook with that one attribute changed gives the text, and calamine
still does the parsing.
"""

from __future__ import annotations

import io
import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

_SHEET_LIST = "xl/workbook.xml"  # gives each sheet's name and identifier
_RELATIONS = "xl/_rels/workbook.xml.rels"  # gives the file for each identifier
_ERROR_TYPE = re.compile(rb"""t=["']e["']""")
# The same within a cell's tag, and not in its text. It is much slower to search for.
_ERROR_CELL = re.compile(rb"(<(?:\w+:)?c\b[^<>]*\s)" + _ERROR_TYPE.pattern)


def with_errors_as_text(path: Path, sheet: str) -> io.BytesIO | None:
    """Return a copy of a workbook in memory, in which one sheet's error cells are text.

    The copy lacks the other sheets. Return None if the sheet holds no error, or if the file is not
    an .xlsx or .xlsm workbook.
    """
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
        if _SHEET_LIST not in names or _RELATIONS not in names:
            return None
        sheet_file = _file_of_sheet(archive, sheet)
        content = archive.read(sheet_file)
        if not _ERROR_TYPE.search(content):
            return None

        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w") as new_archive:
            new_archive.writestr(sheet_file, _ERROR_CELL.sub(rb'\1t="str"', content))
            for name in names - {sheet_file}:
                if not name.startswith("xl/worksheets/"):
                    new_archive.writestr(name, archive.read(name))
    copy.seek(0)
    return copy


def _file_of_sheet(archive: zipfile.ZipFile, sheet: str) -> str:
    """Name a sheet's XML file in the archive, so that the other sheets need not be unpacked."""
    sheet_list = ElementTree.fromstring(archive.read(_SHEET_LIST))
    entries = sheet_list.iterfind("{*}sheets/{*}sheet")  # "{*}" matches any XML namespace
    entry = next(entry for entry in entries if entry.get("name") == sheet)
    identifier = next(value for key, value in entry.items() if key.endswith("}id"))

    relations = ElementTree.fromstring(archive.read(_RELATIONS))
    relation = next(relation for relation in relations if relation.get("Id") == identifier)
    # The target is either relative to the folder "xl", or absolute.
    target = posixpath.join("xl", relation.attrib["Target"])
    return posixpath.normpath(target).lstrip("/")
