# Any series from any gridded variable at the same time: statistical downscaling.
name: field
field: null # a NetCDF, ZIP or GRIB file, or a glob
variable: null # needed if it holds several
series: null # the series to predict
series_variable: null # its column or variable, if there are several
lat: null # optional: where the series was measured, in degrees north
lon: null # and east
test_from: null # the first date of the test period; null: the last fifth of the rows
box: null # [south, north, west, east]
wave_height: false # true: drop wave buoys' missing codes, and clip predictions at zero

cache: outputs/cache # features are kept here; safe to delete
scheduler: null # the address of a Dask scheduler, such as tcp://127.0.0.1:8786

# For files that are ambiguous.
names: {} # of the field's axes, such as data.names.time=date
time_column: null
dayfirst: null
decimal: null
encoding: null
