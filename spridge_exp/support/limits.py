"""Limits say at what size work changes its method or is cut into blocks, and how long it waits.

Some say at what size a file is refused. None of the others changes a result beyond rounding, except
where its comment says so. Tests lower them, so that small data takes the same path as large data.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Limits:
    """These are the limits of this process. Code reads them from `LIMITS` at the moment of use."""

    # Up to this many sites a covariance is held whole. Beyond, an FFT overtakes a matrix product.
    dense_sites: int = 1500
    # The rows and columns of a block of a covariance that stays in the processor's cache.
    covariance_tile: int = 256
    # A matrix counts as sparse if it has this many entries for each one that is stored.
    sparse_ratio: int = 400
    # The bytes of X that are centred at once for the sufficient statistics.
    statistics_block_bytes: float = 200e6
    # A problem is wide beyond this many products in a kernel, and this many columns for each row.
    # The optimiser then spares derivatives in the shape.
    wide_products: float = 1e9
    wide_ratio: float = 8
    # From this many reduced rows, the optimiser starts from a fit to a part of the data.
    preview_rows: int = 2000
    # At most this many groups of targets choose a shared shape, since each costs an
    # eigendecomposition at every step. This limit does change the estimates.
    shape_groups: int = 32
    # A kernel term learns its length from at most so many rows. It has at most so many pivots,
    # which it chooses among twice as many rows. Both limits change the estimates.
    length_rows: int = 1000
    pivots: int = 2000
    # Its mean slope is over at most so many rows. This changes `coef_`, and no prediction.
    slope_rows: int = 20_000
    # A band averages over the hyperparameters if that takes at most so many products. This changes
    # the band, which then warns.
    band_products: float = 7e11
    # Novelty takes its components and limits from at most so many rows, which changes it a little.
    novelty_rows: int = 3000
    # A run looks for outliers among its training rows if that takes at most so many products.
    residual_products: float = 2e11

    # The values of a grid that are read at once, which bounds the memory beside the result.
    grid_block_values: int = 4_000_000
    # The series, one for each cell of wind, that share a scratch file and are searched together.
    strip_cells: int = 128
    # The values of X that are written at once.
    row_block_values: int = 8_000_000

    # An archive may expand to so many bytes, or to so many times its own size if that is more.
    expanded_bytes: float = 1e9
    expansion_ratio: int = 100
    # So many archives may lie one inside another.
    nested_archives: int = 5
    # A table may have so many cells, counted as its rows times the length of the longest.
    table_cells: float = 250e6
    # Beyond so many, at least a tenth of those cells must be in the file.
    padded_cells: float = 5e6

    # How long a fit runs before it reports its progress.
    quiet_seconds: float = 10.0
    # A job that runs alone starts more processes if its replicates would otherwise take so long.
    spread_seconds: float = 3.0
    # How long a Dask scheduler may take to answer at first, and how long it may later be silent
    # or without any worker.
    connect_seconds: float = 10
    patience_seconds: float = 120


LIMITS = Limits()
