"""Reading and writing tables: text, Excel, Parquet, Stata, SPSS and SAS files."""
