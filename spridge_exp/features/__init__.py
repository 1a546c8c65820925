"""From gridded files and tables to rows of X, in a run and again in `predict`."""
