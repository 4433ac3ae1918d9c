"""From the meters to their buses: through each service line, and any transformer that several share."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.network.elimination import (
    Subtree,
    Totals,
    cross,
    transformed,
)

# Reactance over resistance: of a service line, and of a service transformer.
_SERVICE_LINE, _SERVICE_TRANSFORMER = 0.3, 1.0


def customers_at_buses(
    circuit: Circuit, customers: Customers, window: Window, variances: Variances, voltages: int
) -> tuple[Subtree, Totals]:
    """Each bus with its customers eliminated, through their service lines and transformers."""

    def by_block(values: Float[Array, "bands ... places"]) -> Float[Array, "places blocks ..."]:
        return jnp.moveaxis(values[window.band], -1, 0)

    def series(
        resistance: Float[Array, "bands places"], reactance: float
    ) -> Float[Array, "places blocks 1 2"]:
        return by_block(resistance)[..., None, None] * np.array([[[[1, reactance]]]])

    def summed(subtree: Subtree, index: Int[Array, " places"], count: int) -> Subtree:
        return jax.tree.map(lambda part: jax.ops.segment_sum(part, index, count), subtree)

    def plus(totals: Totals, more: Totals) -> Totals:
        return jax.tree.map(lambda total, each: total + each.sum(axis=0), totals, more)

    patterns, metered = variances.shared.shape[1], window.metered[:, None]
    shared = jnp.pad(by_block(variances.shared).mT, ((0, 0), (0, 0), (1, 0), (0, 0)))
    y, mean = jnp.split(jnp.concatenate([shared, window.columns], axis=-1), [1], axis=2)
    noise, own = by_block(variances.noise), by_block(variances.own)
    precision = jnp.where(metered, 1 / noise, 0)[..., None, None]
    below = Subtree(
        precision, jnp.zeros_like(mean[..., :1]), own[..., np.array([[0, 2], [2, 1]])], precision * y, mean
    )
    squares = jnp.sum(precision * y**2, axis=(0, 2))
    totals = Totals(
        jnp.sum(metered * jnp.log(noise), axis=0),
        squares,
        jnp.zeros((len(squares), patterns, squares.shape[1])),
    )

    below, more = cross(below, series(variances.service, _SERVICE_LINE), 0 * precision, patterns)
    below, totals = summed(below, customers.outlet, len(customers.outlet_bus)), plus(totals, more)
    if customers.shared is not None:
        drop = by_block(variances.transformer_drop)[..., None, None]
        below, more = cross(below, series(variances.transformer, _SERVICE_TRANSFORMER), drop, patterns)
        totals = plus(totals, more)
    weights, spread = customers.weights[:, None], customers.spread[:, None]
    buses = summed(
        transformed(below, weights[..., :1, :voltages], weights), customers.outlet_bus, circuit.n_buses
    )

    loose = (by_block(variances.spread)[..., None, None] * spread[..., None] * spread[..., None, :]).sum(
        axis=2
    )
    shunts = jnp.sqrt(window.counts.sum()) * circuit.shunts_pu[1, :, None] * customers.spread[:, 1]
    return buses._replace(
        covariance=buses.covariance + loose, mean=buses.mean.at[:, 0, :, patterns].add(shunts)
    ), totals
