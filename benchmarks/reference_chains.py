"""The move of `sample` in NumPy and SciPy, on the detailed likelihood: a step draws a loop's open point."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.linalg import lapack

import jaxtopo as jt
from benchmarks.reference import Data


def tree_cost(grid: jt.Grid, data: Data) -> Callable[[frozenset[int]], float]:
    """The negative log-likelihood of the tree that has these lines open, less a constant."""
    incidence, impedance = grid.incidence()[:, ~grid.source], 2 * grid.impedance_pu

    def cost(opened: frozenset[int]) -> float:
        closed = np.delete(np.arange(grid.n_lines), [*opened])
        paths = np.linalg.inv(incidence[closed])
        r, x = ((paths * ohms[closed]) @ paths.T for ohms in impedance)
        covariance = (r * data.p + x * data.pq) @ r + (r * data.pq + x * data.q) @ x + np.diag(data.noise)
        factor, _ = lapack.dpotrf(covariance, lower=True)
        white, _ = lapack.dtrtrs(factor, data.steps, lower=True)
        return float(data.steps.shape[1] * np.log(factor.diagonal()).sum() + np.vdot(white, white) / 2)

    return cost


def chain(
    grid: jt.Grid, cost: Callable[[frozenset[int]], float], sweeps: int, rng: np.random.Generator
) -> Float[np.ndarray, "sweeps lines"]:
    """From the recorded tree."""
    loops, opened, draws = (
        grid.graph.loops.T.copy(),
        grid.graph.chords.tolist(),
        np.ones((sweeps, grid.n_lines)),
    )
    for draw in draws:
        for loop, luck in zip(rng.integers(len(loops), size=len(loops)), rng.random(len(loops)), strict=True):
            others, lines = frozenset(opened) - {opened[loop]}, loops[loop].nonzero()[0].tolist()
            costs = np.array([cost(others | {line}) for line in lines])
            running = np.exp(costs.min() - costs).cumsum()
            if (line := lines[running.searchsorted(luck * running[-1])]) != opened[loop]:
                pivot = loops[loop] * loops[loop, line]
                loops -= np.outer(loops[:, line], pivot)
                loops[loop], opened[loop] = pivot, line
        draw[opened] = 0
    return draws
