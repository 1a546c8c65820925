"""These are the names of the plain types that several layers pass to one another."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]  # by name, such as the columns of a table
FilePath = str | os.PathLike[str]
Interval = tuple[float, float]  # its lower and its upper end
Log = Callable[[str], None]  # it shows the user a line, such as a note or the progress of a fit
Names = tuple[str, ...]
Notes = list[str]  # a sentence on each thing that was chosen, converted or dropped
Parameters = dict[str, float]  # the values of hyperparameters, by name
Place = tuple[float, float]  # a latitude and a longitude, in degrees
Scores = dict[str, float]
Values = dict[str, Any]  # named values of any kind: settings, a row of results, or stored fields

# These columns of a table say what a target is, such as "Mean wave period", "s" and "daily mean".
MEANINGS = "quantity", "units", "statistic"
