"""Tables are read here: delimited text, xlsx and Parquet."""
