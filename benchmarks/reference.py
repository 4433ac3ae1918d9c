"""The paper's `simplified` and `detailed` in NumPy and SciPy, as a careful researcher would write them.

Gradients are by hand, matrices are dense and inverted through Cholesky, diagonal covariances stay vectors,
and the solver is spectral projected gradient, which stops at a step of 1e-6 or after 300 evaluations.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy.cluster.hierarchy import DisjointSet
from scipy.linalg import lapack

import jaxtopo as jt
from jaxtopo.grid import BASE_KW

Vector: TypeAlias = Float[np.ndarray, " lines"]
Matrix: TypeAlias = Float[np.ndarray, "nodes nodes"]
Function: TypeAlias = Callable[[Vector], tuple[float, Vector]]


class Data(NamedTuple):
    """One run, on the buses that are not sources, per unit."""

    steps: Float[np.ndarray, "nodes samples"]
    p: Float[np.ndarray, " nodes"]
    q: Float[np.ndarray, " nodes"]
    pq: Float[np.ndarray, " nodes"]
    noise: Float[np.ndarray, " nodes"]


def unstack(cases: jt.Case) -> list[Data]:
    """The runs of a batch as NumPy arrays."""
    keep = ~cases.grid.source
    steps = np.diff(np.asarray(cases.readings.voltage_pu)[:, :, keep] ** 2, axis=1).swapaxes(1, 2)
    moments = cases.load_statistics
    p, q, pq = (np.asarray(m)[:, keep] / BASE_KW**2 for m in (moments.p, moments.q, moments.pq))
    return [
        Data(*run) for run in zip(steps, p, q, pq, np.asarray(cases.noise_variance)[:, keep], strict=True)
    ]


class Reference:
    """The two estimators on one grid."""

    def __init__(self, grid: jt.Grid) -> None:
        self.nodes = grid.n_radial
        self.r, self.x = grid.impedance_pu
        self.ratio = float(np.mean(self.r / self.x))
        index = np.where(grid.source, self.nodes, np.cumsum(~grid.source) - 1)
        self.i, self.j = index[grid.ends].T

    def simplified(self, data: Data) -> Vector:
        """The rounded minimizer of the convex model."""
        return self._tree(self._convex(data))

    def detailed(self, data: Data) -> Vector:
        """The rounded stationary point of the detailed model, from the convex solution."""
        return self._tree(_spectral_descent(self.detailed_cost(data), self._convex(data), self.nodes))

    def simplified_cost(self, data: Data) -> Function:
        """The paper's f̃ and its gradient."""
        weight = 1 / (self.ratio**2 * data.p + data.q + 2 * self.ratio * data.pq)
        drops = self._across(data.steps) / data.steps.shape[1]

        def cost(b: Vector) -> tuple[float, Vector]:
            laplacian = self._laplacian(b / (2 * self.x))
            x, log_determinant = _inverse(laplacian)
            injections = laplacian @ data.steps
            weighted = weight[:, None] * injections
            value = -2 * log_determinant + np.vdot(weighted, injections) / data.steps.shape[1]
            return value, (np.sum(self._across(weighted) * drops, axis=1) - self._sandwich(x)) / self.x

        return cost

    def detailed_cost(self, data: Data) -> Function:
        """The paper's f and the gradient of its Lemma 1."""
        samples = data.steps.shape[1]

        def cost(b: Vector) -> tuple[float, Vector]:
            r, x = (_inverse(self._laplacian(b / (2 * z)))[0] for z in (self.r, self.x))
            through_p = data.p[:, None] * r + data.pq[:, None] * x
            through_q = data.pq[:, None] * r + data.q[:, None] * x
            precision, log_determinant = _inverse(r @ through_p + x @ through_q + np.diag(data.noise))
            solved = precision @ data.steps
            f = precision - solved @ solved.T / samples
            gradient = sum(
                -np.sum(self._across(m @ (through @ f)) * self._across(m), axis=1) / z
                for m, through, z in ((r, through_p, self.r), (x, through_q, self.x))
            )
            return log_determinant + np.vdot(solved, data.steps) / samples, np.asarray(gradient)

        return cost

    def _convex(self, data: Data) -> Vector:
        start = np.full(len(self.r), self.nodes / len(self.r))
        return _spectral_descent(self.simplified_cost(data), start, self.nodes)

    def _laplacian(self, weights: Vector) -> Matrix:
        size = self.nodes + 1
        cells = np.concatenate([self.i, self.j, self.i, self.j]) * size
        cells += np.concatenate([self.i, self.j, self.j, self.i])
        values = np.concatenate([weights, weights, -weights, -weights])
        return np.bincount(cells, values, size * size).reshape(size, size)[:-1, :-1]

    def _across(self, values: np.ndarray) -> np.ndarray:
        grounded = np.vstack([values, np.zeros(values.shape[1])])
        return np.asarray(grounded[self.i] - grounded[self.j])

    def _sandwich(self, matrix: Matrix) -> Vector:
        grounded = np.zeros((self.nodes + 1, self.nodes + 1))
        grounded[:-1, :-1] = matrix
        return grounded[self.i, self.i] + grounded[self.j, self.j] - 2 * grounded[self.i, self.j]

    def _tree(self, b: Vector) -> Vector:
        joined = DisjointSet(range(self.nodes + 1))
        closed = np.zeros_like(b)
        for line in np.argsort(-b):
            closed[line] = joined.merge(self.i[line], self.j[line])
        return closed


def _inverse(matrix: Matrix) -> tuple[Matrix, float]:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError
    half, _ = lapack.dpotri(factor, lower=True)
    return half + half.T - np.diag(np.diag(half)), 2 * np.log(np.diag(factor)).sum()


def _project(y: Vector, total: int) -> Vector:
    breaks = np.concatenate([y - 1, y])
    order = np.argsort(breaks)
    slopes = np.cumsum(np.where(order < len(y), -1, 1))
    sums = len(y) + np.concatenate([[0], np.cumsum(slopes[:-1] * np.diff(breaks[order]))])
    return np.clip(y - np.interp(-total, -sums, breaks[order]), 0, 1)


def _spectral_descent(cost: Function, b: Vector, total: int) -> Vector:
    value, gradient = cost(b)
    recent, step, share = [value], 1 / np.abs(gradient).max(), 1.0
    direction = _project(b - step * gradient, total) - b
    for _ in range(299):
        if np.abs(direction).max() < 1e-6:
            break
        moved = share * direction
        try:
            value, new_gradient = cost(b + moved)
        except np.linalg.LinAlgError:
            value, new_gradient = np.inf, gradient
        if not value <= max(recent[-10:]) + 1e-4 * gradient @ moved:
            share /= 2
            continue
        bend = moved @ (new_gradient - gradient)
        step = np.clip(moved @ moved / bend, 1e-14, 1e4) if bend > 0 else 10 * step
        b, gradient, share = b + moved, new_gradient, 1.0
        recent.append(value)
        direction = _project(b - step * gradient, total) - b
    return b
