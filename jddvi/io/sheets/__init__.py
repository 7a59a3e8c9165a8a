"""From a text, a workbook, Parquet or a data frame to a sheet of cells. `sources` picks the reader."""
