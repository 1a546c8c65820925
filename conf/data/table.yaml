# A CSV or xlsx file with a target column and one column for each site.
name: table
path: null
target: null # the column to predict
test_size: 0.2 # the last rows are held out: a count, or a fraction below 1
sites: null # a file of `column` with `lat`, `lon` or `x`, `y`; null: numeric column names
unpenalized: [] # columns that belong to no site, with a flat prior
time_ordered: false # true: cross-validation uses contiguous folds

# For files that are ambiguous.
decimal: null # comma or point
encoding: null
