"""Readers of the formats that store each column's type. Read ``parquet.py`` first.

- ``parquet.py``: one Parquet file.
- ``folders.py``: a folder of Parquet files that make up one table.
- ``lake_tables.py``: which of a folder's files count, if it is a Delta, Iceberg or Hudi table.
- ``spark_logs.py``: the same, if Spark has kept its own record of the files.
- ``packages.py``: the files of the statistical packages Stata, SPSS and SAS.
- ``package_text.py``: decodes the text in those files.
- ``shared.py``: row numbers and missing values, which all these formats treat alike.
"""
