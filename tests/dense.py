"""This is the model by its definitions, with n x n matrices and nothing from the package."""

from functools import cache

import numpy as np
from scipy import ndimage, optimize, special
from scipy.linalg import block_diag, null_space
from scipy.signal import lfilter
from scipy.stats import multivariate_normal


def grid(rows, columns):
    return np.array([(i, j) for i in range(rows) for j in range(columns)], dtype=float)


def covariance(prior, coords, variance, range=None, smoothness=1.5, alpha=None):
    """Return Sigma. For CAR, sites at distance 1 are neighbours."""
    distance = np.sqrt(((coords[:, None] - coords[None]) ** 2).sum(axis=-1))
    if prior == "diagonal":
        return variance * np.eye(len(coords))
    if prior == "car":
        adjacency = (distance == 1).astype(float)
        degree = np.maximum(adjacency.sum(axis=1), 1)
        return variance * np.linalg.inv(np.diag(degree) - alpha * adjacency)
    lags, where = np.unique(distance / range, return_inverse=True)
    bessel = lags[1:] ** smoothness * special.kv(smoothness, lags[1:])
    correlation = np.append(1, bessel / (2 ** (smoothness - 1) * special.gamma(smoothness)))
    return variance * correlation[where].reshape(distance.shape)


def log_evidence(X, y, sigma, noise, flat):
    """Return the log of the integral of N(y; flat @ g, X Sigma X' + noise I) over g."""
    total = X @ sigma @ X.T + noise * np.eye(len(y))
    contrasts = null_space(flat.T) if flat.size else np.eye(len(y))
    density = multivariate_normal.logpdf(contrasts.T @ y, cov=contrasts.T @ total @ contrasts)
    return density - np.linalg.slogdet(flat.T @ flat)[1] / 2


def posterior(X, y, sigma, noise, flat):
    """Return the mean and covariance of (beta, g) by kriging, which never inverts Sigma."""
    inverse = np.linalg.inv(X @ sigma @ X.T + noise * np.eye(len(y)))
    g_covariance = np.linalg.inv(flat.T @ inverse @ flat)
    g = g_covariance @ flat.T @ inverse @ y
    gain = sigma @ X.T @ inverse
    link = np.vstack([-gain @ flat, np.eye(len(g))])
    joint = link @ g_covariance @ link.T
    joint[: len(sigma), : len(sigma)] += sigma - gain @ X @ sigma
    return np.concatenate([gain @ (y - flat @ g), g]), joint


def kernel(A, B, sigma, length):
    """Return Matérn's 5/2 correlation between rows, at the distance sqrt(d' Sigma d) / length."""
    h = np.sqrt(5) * prior_distances(A, B, sigma) / length
    return (1 + h + h**2 / 3) * np.exp(-h)


def prior_distances(A, B, sigma):
    differences = A[:, None] - B[None]
    return np.sqrt(np.einsum("ijk,ijk->ij", differences @ sigma, differences).clip(0))


def median_distance(X, sigma):
    """Return the lower median of the distances between different rows."""
    apart = np.sort(prior_distances(X, X, sigma)[np.triu_indices(len(X), 1)])
    return apart[(len(apart) - 1) // 2]


def gaussian_process(whole, y, noise, flat):
    """Return the log evidence, and the mean and covariance of the rows after the first len(y).

    `whole` is the prior covariance of all rows, and `flat` their columns with a flat prior.
    """
    n = len(y)
    lower = np.linalg.cholesky(whole[:n, :n] + noise * np.eye(n))  # an inverse would lose digits
    cross, columns, target = (np.linalg.solve(lower, each) for each in (whole[:n, n:], flat[:n], y))
    left = flat[n:] - cross.T @ columns
    link = np.linalg.solve(columns.T @ columns, left.T).T
    mean = cross.T @ target + link @ (columns.T @ target)
    covariance = whole[n:, n:] - cross.T @ cross + link @ left.T
    return log_evidence(np.eye(n), y, whole[:n, :n], noise, flat[:n]), mean, covariance


def log_likelihood(family, y, eta):
    """Return the log likelihood, summed over the last axis."""
    if family == "binary":
        return np.sum(y * eta - np.logaddexp(0, eta), axis=-1)
    return np.sum(y * eta - np.exp(eta) - special.gammaln(y + 1), axis=-1)


def laplace(family, X, y, sigma, flat):
    """Return Laplace's log evidence, and the mode and covariance of (beta, g)."""
    values, vectors = np.linalg.eigh(sigma)
    link = block_diag(vectors * np.sqrt(values.clip(0)), np.eye(flat.shape[1]))
    design, ridge = np.hstack([X, flat]) @ link, np.arange(len(link)) < len(sigma)
    u = np.zeros(len(link))
    for _ in range(200):
        mean = special.expit(design @ u) if family == "binary" else np.exp(design @ u)
        weight = mean * (1 - mean) if family == "binary" else mean
        hessian = design.T * weight @ design + np.diag(ridge)
        step = np.linalg.solve(hessian, design.T @ (y - mean) - ridge * u)
        u += step / max(1, size := np.abs(design @ step).max())
        if size < 1e-10:
            break
    volume = np.linalg.slogdet(hessian)[1] - flat.shape[1] * np.log(2 * np.pi)
    evidence = log_likelihood(family, y, design @ u) - ridge @ u**2 / 2 - volume / 2
    return evidence, link @ u, link @ np.linalg.solve(hessian, link.T)


def profile(X, y):
    """Return a function that maximises the log evidence over a covariance's scale and the noise."""
    contrasts = null_space(np.ones((1, len(y))))
    X, y, m = contrasts.T @ X, contrasts.T @ y, len(y) - 1
    left, sizes, right = np.linalg.svd(X, full_matrices=False)
    X, rest, y = sizes[:, None] * right, np.sum((y - left @ (left.T @ y)) ** 2), left.T @ y

    def highest(sigma):
        values, vectors = np.linalg.eigh(X @ sigma @ X.T)
        values, squares = np.maximum(values, 0) / values.max(), (vectors.T @ y) ** 2

        def evidence_at(log_ratio):
            spread = 1 + np.multiply.outer(np.exp(log_ratio), values)
            noise = ((squares / spread).sum(axis=-1) + rest) / m
            return -(m * np.log(2 * np.pi * noise) + m + np.log(spread).sum(-1) + np.log(m + 1)) / 2

        coarse = np.linspace(-16, 25, 165)
        centre = coarse[evidence_at(coarse).argmax()]
        return evidence_at(centre + np.linspace(-0.25, 0.25, 101)).max()

    return highest


SHAPES = {"diagonal": (0, 0), "matern": (-3.5, 9), "car": (-8.5, 8.5)}


def at_shape(prior, coords, x):
    shape = {"matern": {"range": np.exp(x)}, "car": {"alpha": np.tanh(x)}}.get(prior, {})
    return covariance(prior, coords, 1, **shape)


def exhaustive_maximum_of_two(priors, coords, X, y, split=None, steps=15):
    """Return the highest log evidence of a sum of two priors, or of two terms that meet at `split`.

    The grid is over both shapes and the log ratio of the two variances.
    """
    highest, d = profile(X, y), len(coords)
    columns = [slice(None)] * 2 if split is None else [slice(split), slice(split, None)]

    @cache
    def part(k, x):
        sigma = np.zeros((d, d))
        sigma[columns[k], columns[k]] = at_shape(priors[k], coords[columns[k]], x)
        return sigma / np.trace(sigma)

    def evidence_at(x):
        return highest(part(0, x[0]) + np.exp(x[2]) * part(1, x[1]))

    bounds = [SHAPES[priors[0]], SHAPES[priors[1]], (-16, 16)]
    axes = [np.unique(np.linspace(*ends, steps)) for ends in bounds]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    heights = np.apply_along_axis(evidence_at, -1, points)
    is_peak = heights == ndimage.maximum_filter(heights, 3, mode="nearest")
    _, distinct = np.unique(-heights[is_peak].round(2), return_index=True)
    return max(
        -optimize.minimize(lambda x: -evidence_at(x), x, bounds=bounds, options={"eps": 1e-2}).fun
        for x in points[is_peak][distinct[:5]]
    )


def exhaustive_maximum(prior, coords, X, y, shapes=61):
    """Return the highest log evidence with an intercept, from a fine grid refined at its peaks."""
    highest = profile(X, y)

    def best_at(x):
        return highest(at_shape(prior, coords, x))

    if prior == "diagonal":
        return best_at(0)
    xs = np.linspace(*SHAPES[prior], shapes)
    heights = np.array([best_at(x) for x in xs])
    inner = heights[1:-1]
    peaks = 1 + np.flatnonzero((inner > heights[:-2] + 1e-6) & (inner >= heights[2:]))
    refined = [
        -optimize.minimize_scalar(
            lambda x: -best_at(x), bounds=(xs[i - 1], xs[i + 1]), options={"xatol": 1e-3}
        ).fun
        for i in peaks
    ]
    return max([heights.max(), *refined])


TRUTHS = {
    "diagonal": {"variance": 7},
    "matern": {"variance": 0.1, "range": 4},
    "car": {"variance": 1, "alpha": 0.9},
}


def draw(rng, sigma, size=None):
    return rng.multivariate_normal(np.zeros(len(sigma)), sigma, size, method="cholesky")


def simulate(seed, prior, coords, n, noise=6.0):
    """Return X, y and the true coefficients of the paper's simulation on some sites."""
    rng = np.random.default_rng(seed)
    X = draw(rng, covariance("matern", coords, 6, 2), n)
    coef = draw(rng, covariance(prior, coords, **TRUTHS[prior]))
    return X, X @ coef + rng.normal(0, noise, n), coef


def autocorrelated(seed, prior, coords, n, memory):
    """Simulate rows and noise that are AR(1) in time."""
    X, y, coef = simulate(seed, prior, coords, 100 + n)
    return *(lfilter([np.sqrt(1 - memory**2)], [1, -memory], a, axis=0)[100:] for a in (X, y)), coef


def awkward_problem(seed, side):
    """Draw d/4 to 4d rows, from a truth that often gives a maximum on a bound, or several."""
    rng, coords = np.random.default_rng(seed), grid(side, side)
    d = len(coords)
    n = round(d * rng.choice([0.25, 0.5, 0.9, 1, 1.1, 2, 4]))
    X = draw(rng, covariance("matern", coords, 6, rng.choice([0.1, 1, 2])), n)
    white = rng.standard_normal(d)
    smooth = draw(rng, covariance("matern", coords, 1, rng.choice([0.5, 2, 4, 15])))
    coef = [
        white,
        smooth,
        smooth + white * 10 ** rng.uniform(-1.5, 0),
        1 + white * rng.choice([0, 0.03, 0.3]),
        draw(rng, covariance("car", coords, 1, alpha=rng.choice([-0.999, -0.8, 0.9, 0.999]))),
        (-1) ** coords.sum(axis=1) + smooth * rng.choice([0, 0.03, 0.3]),
        0 * white,
    ][seed % 7]
    signal = X @ coef
    noise = (signal.std() or 1) * rng.choice([0.01, 0.1, 0.3, 1, 3])
    return coords, X, signal + rng.normal(0, noise, n)
