"""Arrays are read here: NetCDF, GRIB and Zarr."""
