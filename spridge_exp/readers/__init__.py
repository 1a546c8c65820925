"""The readers turn users' files into tidy arrays. They know no model and no config key.

`tables` reads text, xlsx and Parquet, `grids` reads NetCDF, GRIB and Zarr, and both rely on `time`
for dates and on `quality` for dropping bad values. `series` makes one time series from either.

Where a file can be read in two ways, the error gives the keyword that would settle it in backticks,
so that a caller can replace it with the name of its own setting.
"""
