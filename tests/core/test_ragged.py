import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.solvers import ragged


def collatz(loop, start, factor):
    """The steps to one, and a sum of them that starts as an integer."""

    def trip(state):
        number, total = state
        return jnp.where(number % 2, 3 * number + 1, number // 2), total + factor * start

    return loop(lambda state: state[0] > 1, trip, (start, 0))


@pytest.mark.parametrize("members", [1, ragged.WIDTH, 2 * ragged.WIDTH + 3])
def test_it_gives_what_the_loop_of_jax_does_in_any_batch(members):
    starts, factors = np.arange(1, 1 + members), np.array([0.5, 2.0])

    def nested(loop):
        inner = jax.vmap(lambda start, factor: collatz(loop, start, factor), (0, None))
        return jax.vmap(inner, (None, 0))(starts, factors)

    np.testing.assert_array_equal(nested(ragged.while_loop), nested(jax.lax.while_loop))


def test_one_slow_member_does_not_keep_the_others_going():
    trips = []

    def trip(left):
        jax.debug.callback(lambda _: trips.append(1), left)
        return left - 1

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(ragged, "WIDTH", 2)
        ends = jax.vmap(lambda left: ragged.while_loop(lambda left: left > 0, trip, left))(
            jnp.array([30, *39 * [1]])
        )
    jax.effects_barrier()
    assert not ends.any() and 69 <= len(trips) <= 70


def test_a_batch_of_posteriors_wider_than_a_trip_gives_those_of_single_runs(monkeypatch, quick_compiles):
    monkeypatch.setattr(ragged, "WIDTH", 2)
    grid = jt.feeder("ieee37")
    slopes = jax.random.normal(jax.random.key(0), (5, grid.n_lines))

    def probability(slope):
        return jt.posterior(lambda b: slope @ b, grid=grid).probability

    np.testing.assert_allclose(jax.vmap(probability)(slopes), jax.lax.map(probability, slopes), atol=1e-12)
