"""Find the lattice that sites lie on, and which sites are neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import sparse

_SAME = 1e-9  # distances below this share of the extent are rounding


@dataclass(frozen=True, eq=False)
class Lattice:
    """A rectangular array of cells, some of which may be empty or hold several sites."""

    shape: tuple[int, ...]
    index: np.ndarray  # (d, k): the cell of each site
    step: np.ndarray  # (k,): the mean spacing along each axis
    regular: bool  # whether the spacing is exactly even


def find_lattice(coords: np.ndarray) -> Lattice | None:
    """The lattice, if steps are even to a quarter of a cell and a tenth of the cells are filled."""
    index = np.zeros(coords.shape, int)
    step = np.ones(coords.shape[1])
    for axis, values in enumerate(coords.T):
        order = np.argsort(values)
        gaps = np.diff(values[order])
        gaps[gaps <= _SAME * np.ptp(values)] = 0
        if not gaps.any():
            continue
        steps = gaps[gaps > 0]
        cells = gaps / np.median(steps[steps < 1.51 * steps.min()])
        if np.abs(cells - np.rint(cells)).max() > 0.26:
            return None
        index[order[1:], axis] = np.cumsum(np.rint(cells))
        step[axis] = np.ptp(values) / index[:, axis].max()
    shape = index.max(axis=0) + 1
    if np.prod(shape, dtype=float) > 10 * len(coords):
        return None
    error = np.abs(coords - coords.min(axis=0) - index * step)
    return Lattice(tuple(shape.tolist()), index, step, bool((error <= _SAME * step).all()))


def lattice_neighbours(lattice: Lattice, wrap: bool) -> sparse.csr_array:
    """Join cells one step apart along an axis. With `wrap`, the last axis is a circle."""
    cells = np.arange(np.prod(lattice.shape)).reshape(lattice.shape)
    lines = [np.moveaxis(cells, axis, 0) for axis in range(cells.ndim)]
    if wrap:
        lines[-1] = np.concatenate([lines[-1], lines[-1][:1]])
    first = np.concatenate([line[:-1].ravel() for line in lines])
    second = np.concatenate([line[1:].ravel() for line in lines])
    return _join(first, second, cells[tuple(lattice.index.T)], cells.size)


def if_most_are_joined(lattice: Lattice, wrap: bool = False) -> sparse.csr_array | None:
    """`lattice_neighbours`, or None for scattered points whose coordinates are merely rounded."""
    links = lattice_neighbours(lattice, wrap)
    return links if np.mean(links.sum(axis=1) > 0) > 0.5 else None


def nearest_neighbours(coords: np.ndarray, count: int) -> sparse.csr_array:
    """Join each place to its `count` nearest, ties included; on a line, to the next each way."""
    places, place = np.unique(coords, axis=0, return_inverse=True)
    if coords.shape[1] == 1:
        first = np.arange(len(places) - 1)
        return _join(first, first + 1, place.ravel(), len(places))
    tree = scipy.spatial.KDTree(places)
    reach = tree.query(places, [min(count + 1, len(places))])[0][:, 0]
    near = tree.query_ball_point(places, reach * (1 + 1e-6))
    first = np.repeat(np.arange(len(places)), [len(found) for found in near])
    return _join(first, np.concatenate(near), place.ravel(), len(places))


def _join(first: np.ndarray, second: np.ndarray, place: np.ndarray, size: int) -> sparse.csr_array:
    """Sites are neighbours if their places are joined, either way round, or are the same."""
    ends = (np.concatenate([a, b, np.arange(size)]) for a, b in ((first, second), (second, first)))
    links = sparse.csr_array((np.ones(2 * len(first) + size), tuple(ends)), shape=(size, size))
    links = links if np.array_equal(place, np.arange(size)) else links[place][:, place]
    links.data[:] = links.indices != np.repeat(np.arange(len(place)), np.diff(links.indptr))
    links.eliminate_zeros()
    links.sort_indices()
    return links


def checked_adjacency(adjacency: Any, size: int) -> sparse.csr_array:
    """A user's adjacency as a sparse matrix, or an error that names the entry at fault."""
    matrix = sparse.csr_array(adjacency, dtype=float, copy=True)
    if matrix.shape != (size, size):
        raise ValueError(f"adjacency has shape {matrix.shape}, and there are {size} sites.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    entries = matrix.tocoo()
    for wrong, rule in [
        (~(np.isfinite(entries.data) & (entries.data > 0)), "finite and not negative"),
        (entries.row == entries.col, "zero on the diagonal"),
    ]:
        if wrong.any():
            i, j = entries.row[wrong][0], entries.col[wrong][0]
            raise ValueError(f"adjacency must be {rule}, but [{i}, {j}] is {matrix[i, j]:g}.")
    rows, columns = (abs(matrix - matrix.T) > 1e-12 * matrix.data.max(initial=0)).nonzero()
    if len(rows):
        i, j = rows[0], columns[0]
        raise ValueError(
            f"adjacency is asymmetric: [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
            f"{matrix[j, i]:g}. Make it symmetric, for example as the maximum of A and A.T."
        )
    return matrix


def length_scales(coords: np.ndarray) -> tuple[float, float, float]:
    """The least and the median distance to the nearest other place, and the extent of them all."""
    extent = float(np.linalg.norm(np.ptp(coords, axis=0)))
    if extent == 0:
        return 1.0, 1.0, 1.0
    ordered = coords[np.lexsort(coords.T)]
    places = ordered[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))]
    gaps = np.maximum(
        scipy.spatial.KDTree(places, balanced_tree=False).query(places, [2])[0], _SAME * extent
    )
    return float(gaps.min()), float(np.median(gaps)), extent
