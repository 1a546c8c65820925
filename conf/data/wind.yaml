# Wave height at one point from gridded wind. With no files, a synthetic ocean.
name: wind
wind: null # a NetCDF, ZIP or GRIB file, or a glob
waves: null # a buoy record, a hindcast, or a CSV of time and height
lat: null # the target, in degrees north
lon: null # and east
test_from: null # the first date of the test period; null: the last fifth of the rows
box: null # [south, north, west, east]

exponent: 1 # of the cosine in the projected wind
max_travel_hours: 168
max_window_hours: 144 # from the first to the last time of a window
local_wind: false # unpenalised speed, its square and cube at the target, now and a step back
land_mask: true # false: use every cell that has wind, as on a lake

synthetic_steps: 5840 # 3-hourly; the paper has 67088
synthetic_cells: 200 # the paper has 5651

cache: outputs/cache # features are kept here; safe to delete
scheduler: null # the address of a Dask scheduler, such as tcp://127.0.0.1:8786

# For files that are ambiguous.
names: {} # of the wind's variables, such as data.names.u=U10
wave_variable: null
time_column: null
dayfirst: null
decimal: null
encoding: null
