"""Tables are read here: delimited text, xlsx and Parquet.

`cells` makes a rectangle of a file, and `layout` finds the table in it. `frames` then gives the
whole table as a data frame, or `columns` and `times` give a column of it as a time series.
"""
