"""The voltage at every bus, as some of the meters tell it.

A term ½vᵀAv + aᵀv added to the log-density of a bus changes the cost by minus its mean. So one gradient
gives the means and the covariances at all buses.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxtopo.likelihoods.field.gaussian import reduce_to_core
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.physics.elimination import Totals
from jaxtopo.support.arrays import padded
from jaxtopo.support.programs import brief


class Prediction(NamedTuple):
    """Conditional means, in the blocks of `Window.columns`.

    Attributes:
        voltages: At each bus, and then behind each outlet's transformer if any outlet has one.
        doubt: Their covariance, summed over the columns of each block.
        patterns: The course of each pattern that all loads share, at its usual size.
    """

    voltages: Float[Array, "rows voltages blocks width"]
    doubt: Float[Array, "rows voltages blocks voltages"]
    patterns: Float[Array, "patterns blocks width"]


@brief
def predict(model: FieldModel, b: Float[Array, " lines"], heard: Bool[Array, " customers"]) -> Prediction:
    """What topology `b` expects, given the voltages of the `heard` meters alone."""
    circuit, customers, variances = model.circuit, model.customers, model.variances()
    window = model.window._replace(metered=model.window.metered & heard)
    angles, (_, blocks, _, width) = model.angles or model.max_loops > 0, window.columns.shape
    rows = circuit.n_buses + (0 if customers.shared is None else len(customers.shared))
    voltages = circuit.phases * (1 + angles)

    def cost(probe: Prediction) -> Float[Array, ""]:
        def probed(rows: Array, totals: Totals) -> tuple[Array, Totals]:
            products = totals.products.at[..., -width:].add(probe.patterns)
            between = jnp.zeros((*probe.doubt.shape[:-1], rows.shape[-1] - voltages - width))
            added = jnp.concatenate([probe.doubt, between, probe.voltages], axis=-1)
            return rows + padded(added, rows.shape[1], 1), totals._replace(products=products)

        core = reduce_to_core(circuit, customers, window, variances, model.impedance_pu, angles, probed)
        return model.terms(core, b).sum()

    sizes = jnp.sqrt((variances.shared**2).mean(axis=(2, 3)))[window.band].T
    shapes = (rows, voltages, blocks, width), (rows, voltages, blocks, voltages), (len(sizes), blocks, width)
    slope = jax.grad(cost)(Prediction(*map(jnp.zeros, shapes)))
    squares = jnp.einsum("ribw,rjbw->ribj", slope.voltages, slope.voltages)
    return Prediction(-slope.voltages, -2 * slope.doubt - squares, slope.patterns * sizes[..., None])
