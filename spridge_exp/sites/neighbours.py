"""These functions find the lattice that sites lie on, and which sites are neighbours."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from scipy import sparse

_SAME = 1e-9  # distances below this share of the extent are rounding
_PROBES = 24  # this many sites' surroundings are searched for the steps of a tilted lattice
_OFF = 0.2  # rounding may have moved a site off a tilted lattice by this share of a step
_FEWEST = 8  # this many places do not form a lattice by chance


@dataclass(frozen=True, eq=False)
class Lattice:
    """A lattice is a rectangular array of cells, each of which holds any number of sites."""

    shape: tuple[int, ...]
    index: np.ndarray  # (d, k): the cell of each site
    step: np.ndarray  # (k,): the mean spacing along each axis
    regular: bool  # whether the spacing is exactly even


def find_lattice(coords: np.ndarray) -> Lattice | None:
    """Return the lattice along the coordinates' own axes, or None if there is none.

    Its steps must be even to within a quarter of a cell, and a tenth of its cells must be filled.
    """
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


def neighbours_if_joined(lattice: Lattice, wrap: bool = False) -> sparse.csr_array | None:
    """Return `lattice_neighbours`, or None if it leaves half of the sites alone.

    That happens with scattered points whose coordinates are merely rounded.
    """
    links = lattice_neighbours(lattice, wrap)
    return links if np.mean(links.sum(axis=1) > 0) > 0.5 else None


def nearest_neighbours(coords: np.ndarray, count: int) -> sparse.csr_array:
    """Join each place to its `count` nearest, with ties, or on a line to the next each way."""
    places, place = np.unique(coords, axis=0, return_inverse=True)
    if coords.shape[1] == 1:
        first = np.arange(len(places) - 1)
        return _join(first, first + 1, place.ravel(), len(places))
    tree = scipy.spatial.KDTree(places)
    reach = tree.query(places, [min(count + 1, len(places))])[0][:, 0]
    near = tree.query_ball_point(places, reach * (1 + 1e-6))
    first = np.repeat(np.arange(len(places)), list(map(len, near)))
    return _join(first, np.concatenate(near), place.ravel(), len(places))


def _join(first: np.ndarray, second: np.ndarray, place: np.ndarray, size: int) -> sparse.csr_array:
    """Return the adjacency of sites, given the pairs of places (first, second) that are joined.

    Each site is at one `place` among `size`. Sites at the same place are neighbours too.
    """
    every = np.arange(size)
    ends = np.hstack([(first, second), (second, first), (every, every)])
    links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    if not np.array_equal(place, every):
        links = links[place][:, place]
    links.data[:] = links.indices != np.repeat(np.arange(len(place)), np.diff(links.indptr))
    links.eliminate_zeros()
    links.sort_indices()
    return links


def checked_adjacency(adjacency: Any, size: int) -> sparse.csr_array:
    """Return a user's adjacency as a sparse matrix, or raise an error that names a bad entry."""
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
    """Return the least and the median distance to the nearest other place, and the extent."""
    extent = float(np.linalg.norm(np.ptp(coords, axis=0)))
    if extent == 0:
        return 1.0, 1.0, 1.0
    ordered = coords[np.lexsort(coords.T)]
    places = ordered[np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))]
    gaps = np.maximum(
        scipy.spatial.KDTree(places, balanced_tree=False).query(places, [2])[0], _SAME * extent
    )
    return float(gaps.min()), float(np.median(gaps)), extent


def tilted_neighbours(coords: np.ndarray) -> sparse.csr_array | None:
    """Join the sites that are one step apart on a rotated or sheared lattice, if they form one.

    The voxels of a scan are an example.
    """
    places, place = np.unique(coords, axis=0, return_inverse=True)
    if len(places) < _FEWEST or not 1 < coords.shape[1] <= 4:
        return None
    basis = _steps(places)
    index = None if basis is None else _cells(places, basis)
    if basis is None or index is None:
        return None
    index -= index.min(axis=0)
    shape = tuple((index.max(axis=0) + 1).tolist())
    if np.prod(shape, dtype=float) > 100 * len(places):
        return None
    lattice = Lattice(shape, index[place.ravel()], np.linalg.norm(basis, axis=1), regular=False)
    return neighbours_if_joined(lattice)


def _steps(places: np.ndarray) -> np.ndarray | None:
    """Return the steps of a tilted lattice as rows, or None if its rows are staggered.

    The first is the shortest difference between places, the second is the shortest that leaves
    the line of the first, and so on.
    """
    probes = np.random.default_rng(0).permutation(places)[:_PROBES]
    differences = (places - probes[:, None]).reshape(-1, places.shape[1])
    lengths = np.linalg.norm(differences, axis=1)
    differences, lengths = differences[lengths > 0], lengths[lengths > 0]
    basis = np.zeros((0, places.shape[1]))
    for _ in range(places.shape[1]):
        along = differences @ np.linalg.pinv(basis)
        leaves = np.linalg.norm(differences - along @ basis, axis=1) > lengths / 2
        if not leaves.any():
            break
        best = np.argmin(np.where(leaves, lengths, np.inf))
        if np.abs(along[best]).max(initial=0) > 0.47:
            return None  # staggered, as hexagons are: no one site is next in the following row
        step = differences[best]
        same = np.linalg.norm(differences - step, axis=1) < 2 * _OFF * lengths.min()
        basis = np.vstack([basis, differences[same].mean(axis=0)])
    return basis


def _cells(places: np.ndarray, basis: np.ndarray) -> np.ndarray | None:
    """Return each place's cell on a tilted lattice, or None if some place lies off it.

    Errors in the steps add up, so the steps are fitted again from the middle outward.
    """
    origin = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    reach = 2.0
    while True:
        index = np.rint((places - origin) @ np.linalg.pinv(basis))
        near = np.abs(index).max(axis=1) <= reach
        design = np.column_stack([np.ones(near.sum()), index[near]])
        change = np.linalg.lstsq(design, places[near] - origin - index[near] @ basis)[0]
        origin, basis, reach = origin + change[0], basis + change[1:], 2 * reach
        if near.all():
            break
    error = np.linalg.norm(places - origin - index @ basis, axis=1)
    return index.astype(int) if error.max() < _OFF * np.linalg.norm(basis, axis=1).min() else None
