"""The fixed point V = V₀ + Z · I(V) of a circuit and its loads, and its implicit derivatives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.physics.circuit import Circuit
from jaxtopo.physics.ladder import Phasors
from jaxtopo.physics.ports import PortPhasors, Ports

_ROUNDING = 1e-7
"""Behind a delta that only stray admittance holds to earth, rounding alone can move voltages by this much."""


class Problem(NamedTuple):
    """Power flows on one circuit, one in each column."""

    circuit: Circuit
    ports: Ports
    no_load: Phasors
    powers: PortPhasors

    def voltages(self, across: PortPhasors) -> Phasors:
        """The voltages under the currents that the loads draw with these voltages across them."""
        return self.no_load + self.circuit(self.ports.injections(self.powers, across, len(self.no_load)))


class Settled(NamedTuple):
    """The solutions. A column that did not converge holds the voltages at no load."""

    voltages: Phasors
    converged: Bool[Array, " columns"]
    iterations: Int[Array, ""]


@jax.custom_jvp
def settle(problem: Problem, tolerance: Float[Array, ""], max_iterations: Int[Array, ""]) -> Settled:
    """Iterate until the voltage across no load moves by more than `tolerance`, or only by rounding."""

    def sweep(carry: tuple) -> tuple:
        _, across, before, done, count = carry
        voltages = problem.voltages(across)
        update = problem.ports.across(voltages)
        step = update - across
        change = jnp.max(step[:, 0] ** 2 + step[:, 1] ** 2, axis=0, initial=0)
        stalled = (change <= _ROUNDING**2) & (done | (change >= before))
        return voltages, update, change, (change <= tolerance**2) | stalled, count + 1

    unknown = jnp.full(problem.powers.shape[-1], jnp.inf)
    voltages, _, _, converged, iterations = jax.lax.while_loop(
        lambda carry: (~carry[3] & ~jnp.isnan(carry[2])).any() & (carry[4] < max_iterations),
        sweep,
        (
            problem.no_load,
            problem.ports.across(problem.no_load),
            unknown,
            unknown < 0,
            jnp.zeros((), dtype=int),
        ),
    )
    return Settled(jnp.where(converged[None, None], voltages, problem.no_load), converged, iterations)


@settle.defjvp
def _settle_jvp(primals: tuple, tangents: tuple) -> tuple[Settled, Settled]:
    problem, tolerance, max_iterations = primals
    settled = settle(*primals)
    ports = problem.ports

    def voltages(problem: Problem, across: PortPhasors) -> Phasors:
        powers = jnp.where(settled.converged[None, None], problem.powers, 0)
        return problem._replace(ports=ports, powers=powers).voltages(across)

    across = ports.across(settled.voltages)
    _, direct = jax.jvp(partial(voltages, across=across), (problem,), (tangents[0],))
    _, through_loads = jax.linearize(partial(voltages, problem), across)
    # The linearized flow contracts at the rate at which the flow itself did, and so does its transpose.
    solve = partial(_neumann_series, tolerance=tolerance, max_iterations=max_iterations)
    change = jax.lax.custom_linear_solve(
        lambda x: x - ports.across(through_loads(x)), ports.across(direct), solve, solve
    )
    flags = (jnp.zeros_like(flag, dtype=jax.dtypes.float0) for flag in settled[1:])
    return settled, Settled(direct + through_loads(change), *flags)


def _neumann_series(
    linear: Callable[[PortPhasors], PortPhasors],
    rhs: PortPhasors,
    *,
    tolerance: Float[Array, ""],
    max_iterations: Int[Array, ""],
) -> PortPhasors:
    """The x with linear(x) = rhs, for a map near the identity, to a tolerance relative to each column."""

    def size(x: PortPhasors) -> Float[Array, " columns"]:
        return jnp.max(jnp.abs(x), axis=(0, 1), initial=0)

    def add(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total, term, count = carry
        term -= linear(term)
        return total + term, term, count + 1

    return jax.lax.while_loop(
        lambda carry: (size(carry[1]) > tolerance * size(rhs)).any() & (carry[2] < 2 * max_iterations),
        add,
        (rhs, rhs, jnp.zeros((), dtype=int)),
    )[0]
