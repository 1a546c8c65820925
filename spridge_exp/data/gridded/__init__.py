"""Predictors from gridded wind and other fields, aligned in time with a target series."""
