"""Small grids, and data drawn from the linear model in NumPy."""

import numpy as np

import jaxtopo as jt
from tests import oracles


def grid_of(pairs, *, sources="s", opened=(), ideal=()):
    """A grid from pairs of bus names, such as "s-a a-b". Line i is named "li"; `opened` have switches."""
    ends = [pair.split("-") for pair in pairs.split()]
    rng = np.random.default_rng(0)
    names = rng.permutation(sorted({name for pair in ends for name in pair}))
    buses = [jt.Bus(str(name), 4.16, source=name in set(sources), load_kw=100.0) for name in names]
    lines = [
        jt.Line(
            f"l{i}",
            *pair,
            *rng.uniform(0.1, 0.3, 2) * (i not in ideal),
            switch=i in opened,
            closed=i not in opened,
        )
        for i, pair in enumerate(ends)
    ]
    return jt.Grid(buses, lines)


_PAIRS = "s-a b-a b-c d-c t-d b-e e-f a-e c-f g-f"

# Two sources, three loops, and a last line that lies on no loop.
SMALL = grid_of(_PAIRS, sources="st", opened=(3, 7, 8))
IDEAL_SWITCH = grid_of(_PAIRS, sources="st", opened=(3, 7, 8), ideal=(2, 7))
# Disjoint feeders, parallel lines, and a line between two sources.
AWKWARD = grid_of("s-a a-b b-a s-b t-c c-d d-u t-u", sources="stu", opened=(2, 3, 6, 7))
NO_LOOPS = grid_of("s-a a-b c-a")


def large_grid(buses=300):
    """A random tree with three ties, beyond the size up to which path sums are matrix products."""
    rng = np.random.default_rng(1)
    tree = " ".join(f"{rng.integers(i // 2, i)}-{i}" for i in range(1, buses))
    ties = f" 7-{buses - 1} 40-{buses - 50} 90-{buses - 9}"
    return grid_of(tree + ties, sources=["0"], opened=range(buses - 1, buses + 2))


def statistics(grid, *, full=False, unloaded=(), seed=0):
    """Random load statistics, with a Σpq that is not symmetric when full."""
    rng = np.random.default_rng(seed)
    n = grid.n_buses
    factor = rng.normal(size=(2, n, 6 * n)) * rng.uniform(2, 6, (2, n, 1)) / np.sqrt(6 * n)
    factor[1] += 0.4 * factor[0]
    factor[:, [grid.bus_index(name) for name in unloaded]] = 0
    parts = (factor[i] @ factor[j].T for i, j in ((0, 0), (1, 1), (0, 1)))
    return jt.LoadStatistics(*(m if full else np.diag(m) for m in parts))


def readings_of(grid, steps):
    """The readings that have these steps of squared voltage."""
    squared = np.ones((len(steps) + 1, grid.n_buses))
    squared[1:, ~grid.source] += np.cumsum(steps, axis=0)
    return jt.Readings(np.sqrt(squared))


def readings(grid, statistics, *, samples=5, b=None, noise=0.0, seed=0):
    """Draws from N(0, Σ(b)), by default on the recorded topology."""
    sigma = oracles.covariance(grid, statistics, grid.recorded if b is None else b, noise=noise, meshed=True)
    rng = np.random.default_rng(seed)
    return readings_of(grid, rng.multivariate_normal(np.zeros(len(sigma)), sigma, samples, method="eigh"))


def inside(grid, seed=0):
    """A random b off the bounds."""
    return np.random.default_rng(seed).uniform(0.1, 0.95, grid.n_lines)
