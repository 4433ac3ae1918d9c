"""From the meters to their buses: through each service line, and any transformer that several share."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.physics.elimination import Steps, Totals
from jaxtopo.support.arrays import padded

# Reactance over resistance: of a service line, and of a service transformer.
_SERVICE_LINE, _SERVICE_TRANSFORMER = 0.3, 1.0


def customer_rows(
    circuit: Circuit, customers: Customers, window: Window, variances: Variances, voltages: int
) -> tuple[Float[Array, "places n blocks columns"], Totals]:
    """The rows of the buses with their customers, and then of the outlets if any have a transformer.

    After those of A, the columns are the patterns that all loads share, and then the data.
    """

    def by_block(values: Float[Array, "bands ... places"]) -> Float[Array, "places ... blocks"]:
        return jnp.swapaxes(values[window.band], 0, -1)

    reading, loads = (part[customers.outlet] for part in _frames(customers.weights, voltages))
    n, patterns, metered = reading.shape[1], variances.shared.shape[1], window.metered[:, None]
    own, service = by_block(variances.own), by_block(variances.service)
    covariance = (own[:, np.array([[0, 2], [2, 1]]), :, None] * loads[:, None, :, None]).sum(axis=2)
    shared = jnp.moveaxis(by_block(variances.shared), 1, -1)
    voltage, expected = window.columns[:, :, 0], window.columns[:, :, 1:].swapaxes(1, 2)
    injection = jnp.concatenate([covariance, shared, expected], axis=-1)
    seen = jnp.broadcast_to(padded(-reading, n + patterns, 1)[:, None], (*voltage.shape[:2], n + patterns))

    # A meter reads its bus, plus the drop that its own load makes, plus noise.
    innovation = jnp.concatenate([seen, voltage], axis=-1)
    innovation -= service[..., None] * (injection[:, 0] + _SERVICE_LINE * injection[:, 1])
    drop = own[:, 0] + 2 * _SERVICE_LINE * own[:, 2] + _SERVICE_LINE**2 * own[:, 1]
    variance = jnp.where(metered, by_block(variances.noise) + service**2 * drop, 1)
    weighted = innovation * (metered / variance)[..., None]
    rows = (loads[..., None, None] * injection[:, :, None]).sum(axis=1)
    rows -= weighted[..., :n].mT[..., None] * innovation[:, None]
    totals = Totals(
        jnp.log(variance).sum(axis=0),
        (weighted * innovation).sum(axis=0),
        jnp.einsum("mbl,mbc->lbc", weighted[..., n : n + patterns], innovation),
    )

    evenly = _frames(customers.spread, voltages)[1]
    loose = (by_block(variances.spread)[:, :, None, :, None] * evenly[..., None, None]) * evenly[
        :, :, None, None
    ]
    shunts = jnp.sqrt(window.counts.sum()) * circuit.shunts_pu[1, :, None] * evenly[:, 1]
    in_mean = np.outer(np.arange(rows.shape[2]) == 0, np.arange(rows.shape[3]) == n + patterns)
    buses = padded(loose.sum(axis=1), rows.shape[3], 3) + shunts[..., None, None] * in_mean[None, None]
    if customers.shared is None:
        return buses.at[customers.bus].add(rows), totals
    return padded(buses, len(buses) + len(customers.shared)).at[len(buses) + customers.outlet].add(
        rows
    ), totals


def transformer_steps(
    circuit: Circuit, customers: Customers, window: Window, variances: Variances, voltages: int
) -> Steps:
    """From each outlet to its bus."""
    reading, loads = _frames(customers.weights, voltages)
    # Any change of the bus's voltage will do that moves the outlet's reading by one.
    along = reading / jnp.maximum((reading**2).sum(axis=1, keepdims=True), 1e-30)
    return Steps(
        circuit.n_buses + jnp.arange(len(reading)),
        customers.outlet_bus,
        jnp.stack([along, loads[:, 0] + _SERVICE_TRANSFORMER * loads[:, 1]], axis=1),
        variances.transformer[window.band].T,
        variances.transformer_drop[window.band].T,
        jnp.zeros_like(customers.outlet_bus),
    )


def _frames(
    weights: Float[Array, "places 2 s"], voltages: int
) -> tuple[Float[Array, "places n"], Float[Array, "places 2 n"]]:
    """As vectors like x: what a meter reads, and what a unit of p and of q inject."""
    reading = padded(weights[:, 0, :voltages], voltages + weights.shape[-1], 1)
    return reading, jnp.pad(weights, ((0, 0), (0, 0), (voltages, 0)))
