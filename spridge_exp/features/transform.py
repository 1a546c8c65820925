"""The contract of a transform: the step from a user's files or arrays to rows of X."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

Note = Callable[[str], None]
Blocks = Iterator[tuple[pd.Index, np.ndarray]]


class Transform(ABC):
    """The step from a user's files or arrays to rows of X, which is saved with a model."""

    @abstractmethod
    def read(self, paths: list[str], note: Note) -> Blocks:
        """Yield blocks of row labels and rows of X from new files."""
