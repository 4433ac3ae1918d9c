"""The likelihood of single steps from one reading to the next: of ordinary ones, and of jumps."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.likelihoods.field import BandedLikelihood
from jaxtopo.likelihoods.field.sparse import Core, Sparse
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Columns
from jaxtopo.physics.linear import Kind, is_tapped
from jaxtopo.physics.trees import Cotree
from jaxtopo.support.arrays import padded, to_jax

BLOCKS = 3

# Standard deviations, in squared voltage: of a step of a tap or a source, and across a switch that closes.
_TAP, _ACROSS = 2 * 0.01, 2 * 0.015
# The share of a regulator's variance that is left in a calm step.
_STILL = 0.01
# The share of its usual flow by which any line's may change in a jump.
_UPSET = 0.1
# A meter whose clock is off reads about this share of the steps before and after.
_SKEW = 0.1
# Degrees of freedom. With so few, a step's size counts for little, and its shape for all.
_FREEDOM = 6.0
# The log-odds against an upset step.
_SELDOM = 2.0
# What a short fit leaves of the error of a line's length.
_LENGTH = 0.1
# Reactive over active load, where only the size of a drop matters.
_KVAR_PER_KW = 0.4
# How many times the usual variance a meter has that has gone wrong.
_FAULTY = 100.0


class Sizes(NamedTuple):
    """Logarithms of factors on the variances of a step, which follow the loads through the day."""

    loads: Float[Array, "*blocks 1"]
    shared: Float[Array, "*blocks 1"]
    noises: Float[Array, "*blocks 1"]
    load: Float[Array, "*blocks customers"]
    noise: Float[Array, "*blocks customers"]


class StepModel(eqx.Module):
    """A fitted model of the fastest band, whose coefficients are steps.

    A core of it has three blocks. The first is for a calm step. The second is for an upset one: taps, sources
    and capacitors may step, and any flow change by a part of itself, as in an outage. The third is for a
    switching on top of that.

    Attributes:
        variances: Those of a step.
        mean: The size of each bus's mean load.
        swing: The variance of its steps.
        capacitor: Each customer's capacitors.
        per_flow: The power of each link's drop for a unit of power in its flow.
    """

    sparse: Sparse
    variances: Variances
    mean: Float[Array, " buses"]
    swing: Float[Array, " buses"]
    capacitor: Float[Array, " customers"]
    metered: Bool[Array, " customers"]
    kind: Int[Array, " links"]
    scale: Float[Array, "2 links"]
    per_flow: Float[Array, " links"]
    max_loops: int = eqx.field(static=True)

    @classmethod
    def of(cls, likelihood: BandedLikelihood) -> "StepModel":
        """That of the steps between the readings that `likelihood` was fitted to, and of later ones."""
        problem, sparse, links = likelihood.posed(), likelihood.sparse, len(likelihood.sparse.ratio)
        fitted, kind = problem.variances(), problem.kind[:links]
        # A regulator stands still between its steps, and each of those is an upset.
        moving = jnp.where(kind == Kind.REGULATOR, _STILL, 1)
        variances = fitted._replace(
            **{name: 2 * getattr(fitted, name)[1:2] for name in ("active", "reactive", "noise")},
            **{name: np.sqrt(2) * getattr(fitted, name)[1:2] for name in ("premises", "shared")},
            drop=2 * fitted.drop[1:2, :links] * moving[None, :, None],
            expected=0 * fitted.expected,
            stretch=fitted.stretch[:links],
        )
        mean, swing = (
            jax.ops.segment_sum(part, sparse.customers.bus, len(sparse.place))
            for part in (jnp.abs(fitted.expected[0]), variances.active[0] + variances.premises[0] ** 2)
        )
        per_flow = padded(4 * (np.array([1, _KVAR_PER_KW]) @ likelihood.impedance_pu) ** 2, links)
        rest = problem.guess.capacitor, problem.window.metered, kind, problem.scale[:, :links], per_flow
        return cls(sparse, variances, mean, swing, *rest, problem.max_loops)

    def first_sizes(self) -> Sizes:
        """Those that it was fitted at."""
        return Sizes(*(to_jax(np.zeros(size)) for size in (1, 1, 1, *2 * self.metered.shape)))

    def core(
        self,
        sizes: Sizes,
        step: Float[Array, " customers"],
        read: Bool[Array, " customers"],
        unrest: Float[Array, " customers"],
    ) -> Core:
        """The work that all topologies share, for a step of the squared voltage.

        `sizes` has a row for each block. `unrest` is the power by which each meter's step differs from those
        before and after it.
        """
        usual, factor = self.variances, Sizes(*map(jnp.exp, sizes))
        upset, load = (np.arange(BLOCKS) > 0)[:, None], factor.loads * factor.load
        variances = usual._replace(
            noise=usual.noise * factor.noises * factor.noise + _SKEW**2 * unrest[None],
            active=usual.active * load,
            reactive=usual.reactive * load + upset * self.capacitor[None] ** 2,
            premises=usual.premises * jnp.sqrt(load),
            shared=usual.shared * jnp.sqrt(factor.shared)[..., None, None],
            drop=usual.drop + upset[..., None] * _TAP**2 * is_tapped(self.kind)[None, :, None],
        )
        columns = Columns(jnp.tile(step[None, :, None], (BLOCKS, 1, 1)), None)
        return self.sparse.reduced(self.scale, self.max_loops, variances, columns, read & self.metered)

    def beyond(self, tree: Cotree, at_buses: Float[Array, " buses"]) -> Float[Array, " lines"]:
        """The sum over the buses that each line of `tree` feeds."""
        flows = self.sparse.flows(at_buses)[: tree.loops.shape[1]]
        return jnp.abs(flows - flows[tree.open] @ tree.loops)

    def jumping(
        self,
        core: Core,
        flows: Float[Array, "2 lines"],
        moved: Float[Array, " lines"],
        closing: Bool[Array, " lines"],
    ) -> Core:
        """`core` with the drops of wrong lengths, of an upset and of a switching.

        `flows` are the `mean` and the `swing` beyond each line. A switching takes the voltage off a line that
        is `closing`, and changes the flows around its loop by the load that it has `moved`.
        """
        per_flow = self.per_flow[: len(moved)]
        calm = per_flow * self.sparse.phases * _LENGTH**2 * flows[1]
        upset = calm + per_flow * (_UPSET * flows[0]) ** 2
        added = jnp.column_stack([calm, upset, upset + per_flow * moved**2 + _ACROSS**2 * closing])
        return core._replace(drop=core.drop.at[: len(added), 0].add(added))

    def terms(
        self, core: Core, b: Float[Array, " lines"]
    ) -> tuple[Float[Array, " blocks"], Float[Array, "blocks width"]]:
        """log|Σ| and yᵀΣ⁻¹y in each block."""
        return self.sparse.terms(core, padded(b - 1, len(self.kind)) + 1, self.max_loops)


def fault_nats(
    surprise: Float[Array, " customers"], squares: Array, meters: Array
) -> Float[Array, " customers"]:
    """What a step gains if one meter has gone wrong, given how much of `squares` is due to it."""
    left = jnp.maximum(squares - surprise * (1 - 1 / _FAULTY), 0)
    return 0.5 * ((_FREEDOM + meters) * jnp.log((_FREEDOM + squares) / (_FREEDOM + left)) - np.log(_FAULTY))


def step_costs(
    log_determinant: Float[Array, " blocks"], squares: Float[Array, "blocks width"], meters: Array
) -> Float[Array, "2 width"]:
    """The negative log-density of each step without a switching and with one, by Student's t."""
    calm, upset, jump = 0.5 * (log_determinant[:, None] + (_FREEDOM + meters) * jnp.log1p(squares / _FREEDOM))
    return jnp.stack([-jnp.logaddexp(-calm, -upset - _SELDOM), jump])
