"""A check of a user's own objective, before a solver meets it."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxtopo.costs import Objective
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.support.arrays import checked, require_float64

_Vector: TypeAlias = Float[np.ndarray, " lines"]
_Evaluate: TypeAlias = Callable[[_Vector], tuple[np.ndarray, _Vector]]

_STEP = 1e-4
# The share of a value that a long computation may lose to rounding.
_ROUNDING = 1e-13


def check_objective(
    objective: Objective, lines: Grid | int, *, at: ArrayLike | None = None, rtol: float = 1e-5, seed: int = 0
) -> None:
    """Check that a solver can rely on `objective`, a likelihood, a prior or a sum of them.

    It must return a float64 scalar, give the same results plain, under `jit` and under `vmap`, have a
    gradient that agrees with finite differences, and stay finite, with its gradient, where lines are at
    0 or 1. That includes topologies that cut buses off, since solvers pass through them.

    Args:
        objective: Any JAX function from `b` to a scalar.
        lines: The grid, so that failures give lines by name, or just the length of `b`.
        at: A point, or rows of points, at which to compare. By default three random ones inside the box.
        rtol: The relative error allowed, beyond that of the finite differences themselves.
        seed: For the random points.

    Raises:
        AssertionError: for the first check that fails, with the line and the size of the error.
    """
    require_float64()
    names = [f'"{n}"' for n in lines.line_names] if isinstance(lines, Grid) else list(map(str, range(lines)))
    if not names:
        raise InputError(f"lines must be a grid or a positive number, not {lines}")
    rng = np.random.default_rng(seed)
    given = rng.uniform(0.2, 0.9, (3, len(names))) if at is None else at
    points = np.atleast_2d(checked("at", given, (len(names),), (None, len(names))))

    plain = jnp.asarray(objective(jnp.asarray(points[0])))
    chex.assert_shape(plain, (), custom_message="The objective must return a scalar.")
    if plain.dtype != jnp.float64:
        raise AssertionError(f"the objective must return float64, not {plain.dtype}")
    compiled = jax.jit(jax.value_and_grad(objective))

    def evaluate(b: _Vector) -> tuple[np.ndarray, _Vector]:
        return jax.device_get(compiled(b))

    try:
        values, gradients = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(objective)))(points))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise AssertionError(
            "the objective cannot be traced: use jax.numpy, and jnp.where in place of if and of masks"
        ) from error

    for row, b in enumerate(points):
        _require_finite(evaluate, b, names, f"at point {row}")
        value, gradient = evaluate(b)
        if row == 0:
            _require_same(value, np.asarray(plain), rtol, "under jit", "without it")
        _require_same(values[row], value, rtol, "under vmap", "without it")
        allowed = rtol * (np.abs(gradient) + 1e-3 * np.abs(gradient).max())
        _require_gradient(gradients[row], gradient, allowed, names, "under vmap", "without it")
        slope, doubt = _finite_differences(evaluate, b)
        _require_gradient(gradient, slope, allowed + doubt, names, "by jax.grad", "by finite differences")
    _check_bounds(evaluate, points[0], names, rng)


def _finite_differences(evaluate: _Evaluate, b: _Vector) -> tuple[_Vector, _Vector]:
    """Central differences of fourth order, and how far off they may be."""
    offsets = _STEP * np.array([1, -1, 2, -2])
    values = np.array([[evaluate(b + h * unit)[0] for unit in np.eye(len(b))] for h in offsets])
    near, far = (values[0] - values[1]) / (2 * _STEP), (values[2] - values[3]) / (4 * _STEP)
    return (4 * near - far) / 3, np.abs(near - far) + _ROUNDING * np.abs(values).max(axis=0) / _STEP


def _check_bounds(evaluate: _Evaluate, b: _Vector, names: Sequence[str], rng: np.random.Generator) -> None:
    for bound in (0.0, 1.0):
        for line, name in enumerate(names):
            moved = np.where(np.arange(len(b)) == line, bound, b)
            _require_finite(evaluate, moved, names, f"with line {name} at {bound:g}")
        _require_finite(evaluate, np.full(len(b), bound), names, f"with every line at {bound:g}")
    for share in np.linspace(0.05, 0.5, 10):
        opened = np.flatnonzero(rng.random(len(b)) < share).tolist()
        where = f"with lines {', '.join(names[line] for line in opened)} at 0 and the rest at 1"
        _require_finite(evaluate, 1.0 - np.isin(np.arange(len(b)), opened), names, where)


def _require_finite(evaluate: _Evaluate, b: _Vector, names: Sequence[str], where: str) -> None:
    value, gradient = evaluate(b)
    line = int(np.argmin(np.isfinite(gradient)))
    what = (
        f"gradient for line {names[line]} is {gradient[line]}" if np.isfinite(value) else f"value is {value}"
    )
    try:
        chex.assert_tree_all_finite((value, gradient))
    except AssertionError:
        raise AssertionError(
            f"the {what} {where}; make the input of a log, root or division safe, and pin a line that is "
            "certain through the bounds"
        ) from None


def _require_same(value: np.ndarray, expected: np.ndarray, rtol: float, how: str, other: str) -> None:
    try:
        chex.assert_trees_all_close(value, expected, rtol=rtol / 100, atol=1e-9)
    except AssertionError:
        raise AssertionError(
            f"the value is {value:.10g} {how} but {expected:.10g} {other}, an error of "
            f"{abs(value - expected):.3g}; the objective must depend on nothing that changes between calls"
        ) from None


def _require_gradient(
    gradient: _Vector, expected: _Vector, allowed: _Vector, names: Sequence[str], how: str, other: str
) -> None:
    error = np.abs(gradient - expected)
    excess = error / np.maximum(allowed, 1e-12)
    try:
        chex.assert_trees_all_close(excess, np.zeros_like(excess), atol=1)
    except AssertionError:
        line = int(np.argmax(excess))
        raise AssertionError(
            f"the gradient for line {names[line]} is {gradient[line]:.6g} {how} but {expected[line]:.6g} "
            f"{other}, an error of {error[line]:.3g} ({np.sum(~(excess <= 1))} of {len(names)} lines differ)"
        ) from None
