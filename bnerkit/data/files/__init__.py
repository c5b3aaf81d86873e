"""Read tables from text, Excel, Parquet, Stata, SPSS and SAS files."""

from .read import read_table

__all__ = ["read_table"]
