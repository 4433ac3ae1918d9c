import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from tests.examples import SMALL


def squares_with_slope(error):
    """Σb², with `error` added to the derivative by line 4."""
    cost = jax.custom_jvp(lambda b: b @ b)
    cost.defjvp(lambda b, db: (b[0] @ b[0], (2 * b[0]).at[4].add(error) @ db[0]))
    return cost


@pytest.mark.parametrize(
    "objective",
    [squares_with_slope(0.0), lambda b: 1e9 + b @ b, lambda b: jnp.sin(200 * b).sum(), lambda b: 0.0],
    ids=["right rule", "large constant", "sharp", "flat"],
)
def test_right_objectives_pass(objective):
    jt.check_objective(objective, SMALL)


@pytest.mark.parametrize("error", [0.5, 0.001])
def test_a_wrong_gradient_is_named_with_its_size(error):
    with pytest.raises(
        AssertionError, match=rf'line "l4" .* finite differences, an error of {error} \(1 of 10'
    ):
        jt.check_objective(squares_with_slope(error), SMALL)


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda b: b[2] * jax.lax.stop_gradient(b[1]), "gradient for line 1 is 0 by jax.grad"),
        (lambda b: -jnp.log(b[3]), "value is inf with line 3 at 0"),
        (lambda b: jnp.sqrt(1 - b[2]), "gradient for line 2 is -inf with line 2 at 1"),
        (lambda b: jnp.where(b[1] > 0, b[1] * jnp.log(b[1]), 0), "line 1 is nan with line 1 at 0"),
        (lambda b: 1 / b.sum(), "with every line at 0"),
        (lambda b: 1 / (1 - b[4] + b[0] * b[1] * b[2] * b[3] * b[5]), "at 0 and the rest at 1"),
        (lambda b: jnp.log(-b[0]), "value is nan at point 0"),
        (lambda b: b, "must return a scalar"),
        (lambda b: b.sum().astype("float32"), "not float32"),
        (lambda b: b[0] if b[1] > 0 else b[2], "cannot be traced"),
        (lambda b: np.square(b).sum(), "cannot be traced"),
    ],
)
def test_faults_are_named(objective, message):
    with pytest.raises(AssertionError, match=message):
        jt.check_objective(objective, 10)


def test_hidden_state_shows_under_jit():
    calls = itertools.count()
    with pytest.raises(AssertionError, match=r"under jit but .* an error of"):
        jt.check_objective(lambda b: b.sum() + next(calls), 10)


def test_mixing_the_runs_of_a_batch_shows_under_vmap():
    offset = jax.custom_batching.custom_vmap(lambda b: b.sum())
    offset.def_vmap(lambda size, batched, b: (jnp.full(size, b.sum()), True))
    with pytest.raises(AssertionError, match="under vmap"):
        jt.check_objective(lambda b: b @ b + offset(jax.lax.stop_gradient(b)), 10)


def test_a_given_point_is_checked():
    def wrong_near_zero(b):
        return jnp.where(b[0] < 0.1, jax.lax.stop_gradient(b[0]), b[0])

    jt.check_objective(wrong_near_zero, 10)
    with pytest.raises(AssertionError, match="line 0"):
        jt.check_objective(wrong_near_zero, 10, at=np.full(10, 0.05))
