"""The likelihood of single steps from one reading to the next: of ordinary ones, and of jumps."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.gaussian import Core, drop_per_flow, line_flows, reduce_to_core, terms
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.variances import Variances, frequency
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.physics.trees import Cotree
from jaxtopo.support.arrays import to_jax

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
_SWELLING = ("length", "length_shared", "unrecorded", "unrecorded_pattern", "further_patterns", "reactive")
_SHAPING = ("exposure", "length", "load", "tap")


class Sizes(NamedTuple):
    """Logarithms of factors on the variances of a step, which follow the loads through the day."""

    loads: Float[Array, "*blocks 1"]
    shared: Float[Array, "*blocks 1"]
    noises: Float[Array, "*blocks 1"]
    load: Float[Array, "*blocks customers"]
    noise: Float[Array, "*blocks customers"]


class StepModel(eqx.Module):
    """A fitted model with its bands made into one.

    A core of it has three blocks. The first is for a calm step. The second is for an upset one: taps, sources
    and capacitors may step, and any flow change by a part of itself, as in an outage. The third is for a
    switching on top of that.

    Attributes:
        variances: Those of a step.
        mean: The size of each bus's mean load.
        capacitors: That of its capacitors.
    """

    circuit: Circuit
    customers: Customers
    variances: Variances
    mean: Float[Array, " buses"]
    capacitors: Float[Array, " buses"]
    metered: Bool[Array, " customers"]
    impedance_pu: Float[Array, "2 lines"]
    max_loops: int = eqx.field(static=True)
    angles: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: FieldModel) -> "StepModel":
        """That of the steps between the readings that `model` was fitted to, and of later ones."""
        circuit, window, by_band = model.circuit, model.window, _plain(model).variances()
        weights = window.counts * (2 * np.sin(frequency(window)[:, 0] / 2)) ** 2 / window.counts[1:].sum()

        def summed(variance: Float[Array, "bands ..."]) -> Float[Array, "1 ..."]:
            return jnp.tensordot(weights, variance, 1)[None]

        # A regulator stands still between its steps, and each of those is an upset.
        moving = jnp.pad(
            jnp.where(circuit.regulator, _STILL, 1), (0, circuit.n_sources + 1), constant_values=1
        )
        loading = by_band.loading[:, 0] @ weights, jnp.sqrt(by_band.loading[:, 1] ** 2 @ weights)
        variances = Variances(
            noise=summed(by_band.noise),
            errors=summed(by_band.errors),
            own=summed(by_band.own),
            shared=jnp.sign(by_band.shared[1:2]) * jnp.sqrt(summed(by_band.shared**2)),
            service=by_band.service[1:2],
            transformer=by_band.transformer[1:2],
            transformer_drop=by_band.transformer_drop[1:2],
            spread=summed(by_band.spread),
            drop=summed(by_band.drop) * moving[None, :, None],
            stretch=by_band.stretch,
            loading=jnp.stack(loading, axis=1)[..., None],
            length=by_band.length[..., 1:2],
        )
        # Capacitors and line charging are part of the mean, which no step has.
        without_shunts = eqx.tree_at(lambda old: old.shunts_pu, circuit, 0 * circuit.shunts_pu)
        mean = by_band.loading[:, 1, 0] / jnp.sqrt(window.counts.sum())
        parts = model.customers, variances, mean, circuit.shunts_pu[0], window.metered, model.impedance_pu
        return cls(without_shunts, *parts, model.max_loops, model.angles or model.max_loops > 0)

    def first_sizes(self) -> Sizes:
        """Those that it was fitted at."""
        return Sizes(*(to_jax(np.zeros(size)) for size in (1, 1, 1, *2 * self.metered.shape)))

    def core(
        self,
        sizes: Sizes,
        steps: Float[Array, "customers 3 width"],
        read: Bool[Array, " customers"],
        unrest: Float[Array, " customers"],
    ) -> Core:
        """The work that all topologies share, for steps of squared voltage and of metered p and q.

        `sizes` has a row for each block. `unrest` is the power by which each meter's step differs from those
        before and after it.
        """
        usual, factor, circuit = self.variances, Sizes(*map(jnp.exp, sizes)), self.circuit
        tapped = jnp.pad(circuit.tapped, (0, circuit.n_sources + 1), constant_values=True)
        upset = (np.arange(BLOCKS) > 0)[:, None, None]
        variances = Variances(
            noise=usual.noise * factor.noises * factor.noise + _SKEW**2 * unrest[None],
            errors=usual.errors,
            own=usual.own * (factor.loads * factor.load)[:, None],
            shared=usual.shared * jnp.sqrt(factor.shared)[..., None, None],
            service=jnp.repeat(usual.service, BLOCKS, axis=0),
            transformer=jnp.repeat(usual.transformer, BLOCKS, axis=0),
            transformer_drop=jnp.repeat(usual.transformer_drop, BLOCKS, axis=0),
            spread=usual.spread + upset * np.eye(2)[None, 1, :, None] * self.capacitors[None, None] ** 2,
            drop=usual.drop + upset * _TAP**2 * tapped[None, :, None],
            stretch=usual.stretch,
            loading=jnp.repeat(usual.loading, BLOCKS, axis=-1),
            length=jnp.repeat(usual.length, BLOCKS, axis=-1),
        )
        columns = jnp.repeat(steps[:, None], BLOCKS, axis=1)
        unused = dict.fromkeys(Window._fields[4:], jnp.zeros(()))
        window = Window(jnp.ones(BLOCKS), columns, jnp.arange(BLOCKS), read & self.metered, **unused)
        return reduce_to_core(circuit, self.customers, window, variances, self.impedance_pu, self.angles)

    def beyond(self, tree: Cotree, at_buses: Float[Array, " buses"]) -> Float[Array, " lines"]:
        """The sum over the buses that each line of `tree` feeds."""
        flows = line_flows(self.circuit, at_buses)
        return jnp.abs(flows - flows[tree.open] @ tree.loops)

    def jumping(
        self,
        core: Core,
        flows: Float[Array, " lines"],
        moved: Float[Array, " lines"],
        closing: Bool[Array, " lines"],
    ) -> Core:
        """`core` with the drops of an upset and of a switching.

        A switching takes the voltage off a line that is `closing`, and changes the usual `flows` around its
        loop by the load that it has `moved`.
        """
        per_flow = drop_per_flow(self.circuit, self.impedance_pu)[:, 1]
        upset = per_flow * (_UPSET * flows) ** 2
        added = jnp.column_stack([upset, upset + per_flow * moved**2 + _ACROSS**2 * closing])
        drop = core.links.drop.at[: len(added), 0, 1:].add(added)
        return core._replace(links=core.links._replace(drop=drop))

    def terms(
        self, core: Core, b: Float[Array, " lines"]
    ) -> tuple[Float[Array, " blocks"], Float[Array, "blocks width"]]:
        """log|Σ| and yᵀΣ⁻¹y in each block."""
        return terms(self.circuit, core, b, self.max_loops)


def _plain(model: FieldModel) -> FieldModel:
    """Without the parameters that can take the shape of a jump, if one was among the readings of the fit."""
    scales, factors = model.parameters
    capped = {name: jnp.minimum(getattr(scales, name), 0) for name in _SWELLING}
    reset = {name: 0 * getattr(factors, name) for name in _SHAPING}
    return model.with_parameters(Parameters(scales._replace(**capped), factors._replace(**reset)))


def step_costs(
    log_determinant: Float[Array, " blocks"], squares: Float[Array, "blocks width"], meters: Array
) -> Float[Array, "2 width"]:
    """The negative log-density of each step without a switching and with one, by Student's t."""
    calm, upset, jump = 0.5 * (log_determinant[:, None] + (_FREEDOM + meters) * jnp.log1p(squares / _FREEDOM))
    return jnp.stack([-jnp.logaddexp(-calm, -upset - _SELDOM), jump])
