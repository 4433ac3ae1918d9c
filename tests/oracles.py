"""The paper's formulas as printed, in dense NumPy, and brute force. They share no code with the product.

Matrices run over the buses that are not sources, in the grid's order, and are per unit.
"""

from itertools import combinations

import numpy as np
import scipy.optimize
from scipy.sparse.csgraph import connected_components


def incidence(grid):
    """The paper's A."""
    names = [bus.name for bus in grid.buses if not bus.source]
    return np.array(
        [[(n == line.from_bus) - (n == line.to_bus) for n in names] for line in grid.lines], float
    )


def laplacian(grid, weights):
    a = incidence(grid)
    return a.T @ (weights[:, None] * a)


def admittances(grid, b):
    """The paper's G and B."""
    r, x = grid.impedance_pu
    return laplacian(grid, b * r / (r**2 + x**2)), laplacian(grid, b * x / (r**2 + x**2))


def sensitivities(grid, b, *, meshed=False):
    """R(b) and X(b)."""
    inv = np.linalg.inv
    if meshed:
        g, s = admittances(grid, b)
        return 2 * inv(g + s @ inv(g) @ s), 2 * inv(s + g @ inv(s) @ g)
    return tuple(2 * inv(laplacian(grid, b / z)) for z in grid.impedance_pu)


def moments(grid, statistics):
    """Σp, Σq and Σpq."""
    keep = np.ix_(~grid.source, ~grid.source)
    parts = (np.asarray(m) / 1e6 for m in (statistics.p, statistics.q, statistics.pq))
    return tuple((np.diag(m) if m.ndim == 1 else m)[keep] for m in parts)


def steps(grid, readings):
    """The steps of squared voltage, a row for each sample."""
    return np.diff(np.asarray(readings.voltage_pu)[:, ~grid.source] ** 2, axis=0)


def covariance(grid, statistics, b, *, noise=0.0, meshed=False):
    """Σ(b)."""
    r, x = sensitivities(grid, b, meshed=meshed)
    p, q, pq = moments(grid, statistics)
    noise = np.broadcast_to(noise, grid.n_buses)[~grid.source]
    return r @ p @ r + x @ q @ x + r @ pq @ x + x @ pq.T @ r + np.diag(noise)


def gaussian_cost(sigma, rows):
    """The negative log-density of independent rows from N(0, sigma)."""
    log_determinant = np.linalg.slogdet(2 * np.pi * sigma)[1]
    return 0.5 * (len(rows) * log_determinant + np.sum(rows.T * np.linalg.solve(sigma, rows.T)))


def detailed_cost(grid, statistics, readings, b, *, noise=0.0, meshed=False):
    return gaussian_cost(covariance(grid, statistics, b, noise=noise, meshed=meshed), steps(grid, readings))


def alpha_covariance(grid, statistics, ratio=None):
    """Σ_α, by default for the mean ratio."""
    if ratio is None:
        ratio = np.mean([line.r_ohm / line.x_ohm for line in grid.lines if line.r_ohm and line.x_ohm])
    p, q, pq = moments(grid, statistics)
    return ratio**2 * p + q + ratio * (pq + pq.T)


def simplified_cost(grid, statistics, readings, b, *, ratio=None):
    """By the change of variables from voltages to injections, which never inverts a Laplacian."""
    inverse_x, rows = laplacian(grid, b / grid.impedance_pu[1]) / 2, steps(grid, readings)
    cost = gaussian_cost(alpha_covariance(grid, statistics, ratio), rows @ inverse_x)
    return cost - len(rows) * np.linalg.slogdet(inverse_x)[1]


def simplified_gradient(grid, statistics, readings, b):
    """The paper's gradient of f̃, times T/2."""
    a, rows, x = incidence(grid), steps(grid, readings), sensitivities(grid, b)[1]
    scatter = np.linalg.solve(alpha_covariance(grid, statistics), np.linalg.solve(x, rows.T @ rows))
    return np.diag(a @ (scatter - len(rows) * x) @ a.T) / grid.impedance_pu[1] / 2


def lemma_1(grid, statistics, readings, b, *, noise=0.0):
    """The paper's gradient of f, times T/2."""
    a, rows = incidence(grid), steps(grid, readings)
    (r, x), (p, q, pq) = sensitivities(grid, b), moments(grid, statistics)
    precision = np.linalg.inv(covariance(grid, statistics, b, noise=noise))
    f = precision - precision @ (rows.T @ rows / len(rows)) @ precision
    by_r = np.diag(a @ (r @ p @ r @ f @ r + r @ pq @ x @ f @ r) @ a.T) / grid.impedance_pu[0]
    by_x = np.diag(a @ (x @ q @ x @ f @ x + x @ f @ r @ pq @ x) @ a.T) / grid.impedance_pu[1]
    return -len(rows) / 2 * (by_r + by_x)


def meshed_derivative(grid, b, line):
    """The derivative of the meshed R by one entry of b, as corrected in docs/model.md."""
    r, x = grid.impedance_pu[:, line]
    g, s = r / (r**2 + x**2), x / (r**2 + x**2)
    conductance, susceptance = admittances(grid, b)
    e, h = np.outer(*2 * [incidence(grid)[line]]), susceptance @ np.linalg.inv(conductance)
    meshed_r = sensitivities(grid, b, meshed=True)[0]
    return -0.5 * meshed_r @ (g * e - g * h @ e @ h.T + s * h @ e + s * e @ h.T) @ meshed_r


def finite_differences(function, x, step=1e-5):
    """The Jacobian by central differences, with the entries of x along the last axis."""
    pairs = [(function(x + h), function(x - h)) for h in step * np.eye(len(x))]
    return np.stack([(np.asarray(up) - np.asarray(down)) / (2 * step) for up, down in pairs], axis=-1)


def is_connected(grid, b):
    """Whether the closed lines join every bus to a source."""
    links = np.zeros((grid.n_buses, grid.n_buses))
    links[tuple(grid.ends[np.asarray(b) > 0].T)] = 1
    island = connected_components(links, directed=False)[1]
    return set(island) == set(island[grid.source])


def topologies(grid, extra_lines=0):
    """Every connected topology with `extra_lines` more lines than a tree, a row for each."""
    lines = range(grid.n_lines)
    every = (1.0 - np.isin(lines, opened) for opened in combinations(lines, grid.n_loops - extra_lines))
    return np.array([b for b in every if is_connected(grid, b)])


def constrained_minimum(function, gradient, start, lower, upper, total=None):
    """SciPy's minimizer over a box, with the sum held at `total` if that is given."""
    on_sum = [] if total is None else [scipy.optimize.LinearConstraint(np.ones(len(start)), total, total)]
    bounds = scipy.optimize.Bounds(*(np.broadcast_to(bound, len(start)) for bound in (lower, upper)))
    options = {"ftol": 1e-14, "maxiter": 1000}
    return scipy.optimize.minimize(
        function, start, jac=gradient, method="SLSQP", bounds=bounds, constraints=on_sum, options=options
    ).x
