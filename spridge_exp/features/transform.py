"""A transform is the step from a user's files or arrays to rows of X. This is its contract."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from spridge_exp.support.registry import Registry
from spridge_exp.support.types import Arrays, Log, Names, Place, Values

if TYPE_CHECKING:
    from spridge_exp.features.axes import NamedAxes

Blocks = Iterator[tuple[pd.Index, np.ndarray]]


def stacked(blocks: Blocks) -> tuple[pd.Index, np.ndarray]:
    """Return the labels and the rows of all blocks as a single block."""
    (first, *others), rows = zip(*blocks, strict=True)
    return first.append(others), np.vstack(rows)


@dataclass(frozen=True)
class ColumnLabels:
    """A built-in transform tells the result files this much about the columns of X."""

    names: Sequence[str] = ()  # of all the columns, if each has one
    unpenalized: Sequence[str] = ()  # or else the names of the unpenalised ones
    places: Arrays = field(default_factory=dict)  # coordinates that replace those of the sites
    extras: Arrays = field(default_factory=dict)  # more numbers for each site, such as travel_time
    grid: "tuple[NamedAxes, np.ndarray] | None" = None  # the axes and cells, if sites are cells
    target: Place | None = None  # the latitude and longitude of what is predicted
    coef_units: str | None = None  # in the notation of UDUNITS, if the target is in metres


class Transform(ABC):
    """A transform turns a user's files or arrays into rows of X, and is saved with a model.

    A source passes one to its `Dataset`. The command `predict` then calls `read`, and the MLflow
    model calls `apply`. A model file holds what `to_data` returns and no code, so the class must be
    registered in the entry-point group ``spridge_exp.transforms``, where loading finds it again.

    Only `read` is required.

    Attributes
    ----------
    suffixes : tuple of str
        The endings of the files that `read` takes, in lower case. `predict` reads any other file
        as a table of the columns of X. By default `read` gets every file.

    Examples
    --------
    >>> import numpy as np
    >>> from spridge_exp import Transform
    >>> class Absorbance(Transform):
    ...     def __init__(self, white):
    ...         self.white = white
    ...     def read(self, paths, note):
    ...         for path in paths:
    ...             yield from self.apply(np.load(path), note)
    ...     def apply(self, data, note):
    ...         return super().apply(np.log10(self.white / data), note)
    ...     def to_data(self):
    ...         return {}, {"white": self.white}
    >>> loaded = Absorbance.from_data(*Absorbance(np.array([10.0, 100.0])).to_data())
    >>> labels, X = next(loaded.apply(np.ones((1, 2)), print))
    >>> X.tolist()
    [[1.0, 2.0]]
    """

    suffixes: ClassVar[Names] = ()

    @abstractmethod
    def read(self, paths: list[str], note: Log) -> Blocks:
        """Read new files, a block of rows at a time. Raise a ValueError if they do not suit.

        Parameters
        ----------
        paths : list of str
            The files, as the user gave them to `predict`.
        note : callable
            It shows the user a sentence, such as how many rows were left out.

        Yields
        ------
        labels : pandas.Index of shape (m,)
            The first column of the predictions. Name it "time" if it holds times, and else "row".
        X : ndarray of shape (m, d)
            The rows, with the columns of the data set's `X_train`.

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import Transform
        >>> class Npy(Transform):
        ...     def read(self, paths, note):
        ...         for path in paths:
        ...             yield from self.apply(np.load(path), note)
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/new.npy", np.ones((3, 2)))
        ...     [X.shape for _, X in Npy().read([f"{folder}/new.npy"], print)]
        [(3, 2)]
        """

    def apply(self, data: Any, note: Log) -> Blocks:
        """Turn data in memory into rows of X. By default the data is X itself.

        Parameters
        ----------
        data : ndarray of shape (n, ...) or DataFrame
            The input of the MLflow model, as `inputs` describes it.
        note : callable
            It shows the user a sentence.

        Yields
        ------
        labels : pandas.Index of shape (m,)
            The positions of the rows in `data`; a row that is left out is predicted as NaN.
            If `inputs` has a column "time" of type "datetime", they are the rows' times instead.
        X : ndarray of shape (m, d)

        Examples
        --------
        >>> import numpy as np
        >>> from spridge_exp import Transform
        >>> class Npy(Transform):
        ...     def read(self, paths, note):
        ...         for path in paths:
        ...             yield from self.apply(np.load(path), note)
        >>> labels, X = next(Npy().apply([[1, 2], [3, 4]], print))
        >>> labels.tolist(), X.shape
        ([0, 1], (2, 2))
        """
        yield pd.RangeIndex(len(data), name="row"), np.asarray(data, dtype=float)

    def inputs(self) -> dict[str, str] | tuple[int, ...]:
        """Describe what `apply` takes, for the signature of the MLflow model.

        Returns
        -------
        dict or tuple
            For a data frame, each column's type: "double", "string", "datetime" or "any". For an
            array of floats, the shape of one row. The default, (), means the d columns of X.

        Examples
        --------
        >>> from spridge_exp.features.tables import TableTransform
        >>> table = TableTransform(("900", "902"), {"decimal": None, "encoding": None})
        >>> table.inputs()
        {'900': 'double', '902': 'double'}
        """
        return ()

    def to_data(self) -> tuple[Values, Arrays]:
        """Return all that the transform needs to be made again. By default that is nothing.

        Returns
        -------
        values : dict
            Values that JSON can hold. The keys "kind", "label", "quantity" and "wave_height" are
            reserved.
        arrays : dict of ndarray
            Arrays of numbers or of text.

        Examples
        --------
        >>> from spridge_exp.features.tables import TableTransform
        >>> table = TableTransform(("900", "902"), {"decimal": None, "encoding": None})
        >>> values, arrays = table.to_data()
        >>> values["columns"], arrays
        (('900', '902'), {})
        """
        return {}, {}

    @classmethod
    def from_data(cls, values: Values, arrays: Arrays) -> Self:
        """Make the transform again from what `to_data` returned.

        By default the values and the arrays are the keyword arguments of the class.

        Parameters
        ----------
        values : dict
        arrays : dict of ndarray
            Both come from a model file, so a tuple among the values has become a list.

        Returns
        -------
        Transform

        Examples
        --------
        >>> from spridge_exp.features.tables import TableTransform
        >>> table = TableTransform(("900", "902"), {"decimal": None, "encoding": None})
        >>> TableTransform.from_data(*table.to_data()) == table
        True
        """
        return cls(**values, **arrays)

    # The rest serves the built-in transforms, and is not public.

    def stored_kind(self) -> str:
        """Return the name under which a model file refers to this class."""
        name = TRANSFORMS.name_of(type(self))
        if not name:
            raise ValueError(
                f"The transform {type(self).__name__} cannot be saved. Register it in the "
                "entry-point group spridge_exp.transforms, and install its package again."
            )
        return name

    def with_options(self, options: Mapping[str, Any]) -> Self:
        """Return a copy that follows what the options of `predict` say about the new files."""
        return self

    def column_labels(self) -> ColumnLabels:
        """Return what the result files say about the columns of X."""
        return ColumnLabels()


TRANSFORMS: Registry[Transform] = Registry("transform", Transform)
