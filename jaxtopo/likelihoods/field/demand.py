"""The loads' statistics by customer and band, per unit: first guesses, which the parameters then scale."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.grid import BASE_KW
from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.support.arrays import namespace, summed_by, to_jax

# Shares of a typical customer's variance: that any metered customer may have, whatever the statistics say,
# and that the records may lack at a bus.
_EVEN, _UNRECORDED = 0.5, 0.1
# Shares of a customer's variance of p: in q that is independent of it, and in what metered power leaves out.
_REACTIVE, _UNEXPLAINED = 0.02, 0.01
# The least share of a typical customer's variance that a metered one is taken to have.
_LEAST = 0.1


class Demand(NamedTuple):
    """Variances of p and of q and their covariance, and the amplitudes of patterns that all loads share.

    Attributes:
        served: The meters that stand at a customer, as all do that are not at a source.
        own: The parts `load`, `even`, `reactive` and `unexplained` of each customer's own load.
        shared: Its part in each pattern. The last is one that the statistics lack, in p alone.
        unrecorded: Load that lies evenly on a bus's phases.
        loading: What each bus adds to a line's flow: a variance, and an amplitude that adds up coherently.
    """

    served: Bool[Array, " customers"]
    own: Float[Array, "4 bands 3 customers"]
    shared: Float[Array, "bands patterns 2 customers"]
    unrecorded: Float[Array, "bands 2 buses"]
    loading: Float[Array, "buses 2 bands"]


def demand_of(circuit: Circuit, customers: Customers, window: Window, loads: LoadSpectrum) -> Demand:
    """What `loads` says of these customers, in the bands of `window`."""
    wanted = (circuit.source, circuit.ends, circuit.looped, customers.bus, customers.share)
    known = (window.counts, window.metered, window.measured, window.mean)
    xp = namespace(wanted, known, loads)
    (source, ends, looped, bus, share), (counts, metered, (p, q), mean), loads = jax.tree.map(
        xp.asarray, (wanted, known, loads)
    )
    first, bands = np.arange(len(counts)) == 0, np.minimum(np.arange(len(counts)), len(loads.own) - 1)
    # The first coefficient is the window's mean times the root of its length.
    gain = xp.where(first, xp.sqrt(counts.sum()), 1)[:, None, None] / BASE_KW
    own = loads.own[bands][..., bus] * gain**2 * share[None, None]
    shared = loads.shared[bands][..., bus] * (gain * share[None, None])[:, None]

    served = metered & ~source[bus]
    present = xp.sum((metered | (share > 0)) & ~source[bus])
    typical = own.sum(axis=2, keepdims=True) / present
    least = own + _LEAST * typical * served[None, None]
    unknown, measured = xp.stack([~p, ~q, ~p & ~q])[None], xp.stack([p, q, p & q])[None]
    reactive = _REACTIVE * own[:, :1] * np.eye(3)[None, 1, :, None]
    parts = [own * unknown, _EVEN * typical * served[None, None] * unknown, reactive * unknown]

    # Who has solar panels, say, is seldom well recorded.
    usual = xp.sqrt(xp.sum(shared[:, 0, 0] ** 2, axis=1, keepdims=True) / present + 1e-60)
    stature = xp.sqrt(least[1:2, 0] / (typical[1:2, 0] + 1e-60) + 1e-60)
    lacking = (usual * stature)[:, None, None] * np.eye(2)[None, None, 0, :, None]
    shared = xp.concatenate([shared, lacking], axis=1)
    coherent = xp.sqrt((shared[:, :, 0] ** 2).sum(axis=1) + first[:, None] * mean[None] ** 2 + 1e-60)

    # Were an unrecorded load put between two lines of a loop, which is otherwise an exact tie, the mere guess
    # of it would say which of the two is open.
    occupied = summed_by(1.0 * (metered | (own[1, 0] > 0)), bus, len(source)) > 0
    anywhere = occupied | (summed_by(xp.tile(1.0 * looped, 2), ends.ravel(), len(source)) == 0)
    demand = Demand(
        served=served,
        own=xp.stack([*parts, _UNEXPLAINED * least * measured]),
        shared=shared * xp.stack([~p, ~p & ~q])[None, None],
        unrecorded=_UNRECORDED * typical[:, :2] * (anywhere * present / len(source))[None, None],
        loading=summed_by(xp.stack([least[:, 0], coherent]).transpose(2, 0, 1), bus, len(source)),
    )
    return jax.tree.map(to_jax, demand)
