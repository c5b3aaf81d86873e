"""From a path to a data frame, and back. Read ``read.py`` first.

Reading:

- ``read.py``: `read_table`, which checks its arguments and passes the file to its format's reader.
- ``request.py``: those arguments as one record, and helpers that all the readers share.
- ``text.py``: delimited text, such as CSV. It finds the separator and the header.
- ``records.py``: splits such text into records and fields.
- ``encoding.py``: turns bytes into UTF-8.
- ``workbook.py``: Excel and OpenDocument sheets.
- ``error_cells.py``: makes a sheet's error cells, such as ``#DIV/0!``, visible.
- ``grid/``: gives each column of a text file or a sheet its type.
- ``numbers.py``: how numbers and missing values are spelled.
- ``stored/``: the formats that store each column's type, namely Parquet, Stata, SPSS and SAS.

Reading a table that is too large for memory:

- ``pieces.py``: cuts a table into pieces that can be read separately.
- ``text_pieces.py``: does so for delimited text.

Writing:

- ``write.py``: `write_table`, and a way to write any file whole or not at all.
- ``excel.py``: writes workbooks.
- ``paths.py``: interprets the paths that users give, for reading too.
"""
