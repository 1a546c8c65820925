"""Labelled arrays are read here: NetCDF, GRIB and Zarr.

`datasets` opens a file's variables, and `coordinates` finds their times and places. `fields` and
`wind` then join the files into one lazy grid, or `points` takes the time series at one place.
"""
