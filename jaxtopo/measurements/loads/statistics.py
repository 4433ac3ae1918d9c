"""The paper's description of the loads: covariances of their steps."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.errors import InputError
from jaxtopo.grid import BASE_KW, Grid
from jaxtopo.support.arrays import checked, namespace, require


class LoadStatistics(eqx.Module):
    """Σp, Σq and Σpq: covariances of the steps in load between readings, in kW² and kvar².

    All three are full matrices, or all three are vectors that hold the diagonals. Entries at the
    sources are ignored. `pq[i, j]` pairs p at bus i with q at bus j, and defaults to zero.
    """

    p: Float[Array, " buses"] | Float[Array, "buses buses"]
    q: Float[Array, " buses"] | Float[Array, "buses buses"]
    pq: Float[Array, " buses"] | Float[Array, "buses buses"]

    def __init__(self, p: ArrayLike, q: ArrayLike, pq: ArrayLike | None = None) -> None:
        self.p = checked("the covariance p", p, (None,), (None, None))
        self.q = checked("the covariance q", q, self.p.shape)
        self.pq = checked("the covariance pq", np.zeros(self.p.shape) if pq is None else pq, self.p.shape)
        if len(set(self.p.shape)) > 1:
            raise InputError(f"a full covariance must be square, not {self.p.shape}")
        xp = namespace(self.p, self.q, self.pq)
        joint = xp.array([[self.p, self.pq], [xp.transpose(self.pq), self.q]])
        require(joint, _is_covariance, "p, q and pq must form a symmetric, positive semidefinite covariance")

    @classmethod
    def from_history(cls, p_kw: ArrayLike, q_kvar: ArrayLike, *, full: bool = False) -> "LoadStatistics":
        """The moments of earlier loads of shape (times, buses), taken at the period of the readings."""
        p = checked("p_kw", p_kw, (None, None))
        q = checked("q_kvar", q_kvar, p.shape)
        if len(p) < 2:
            raise InputError(f"a history needs at least two rows, not {len(p)}")
        p, q = jnp.diff(p, axis=0), jnp.diff(q, axis=0)
        product = "ti,tj->ij" if full else "ti,ti->i"
        return cls(*(jnp.einsum(product, u, v) / len(p) for u, v in ((p, p), (q, q), (p, q))))

    def at_nodes(self, grid: Grid) -> Float[Array, "3 nodes"] | Float[Array, "3 nodes nodes"]:
        """Σp, Σq and Σpq per unit, in the order of `grid.graph`."""
        checked("the covariance p", self.p, (grid.n_buses,), (grid.n_buses, grid.n_buses))
        bus = grid.graph.bus
        require(self.p, lambda p: p[bus].any(), "the load statistics are all zero, so voltages tell nothing")
        moments = jnp.stack([self.p, self.q, self.pq])[:, bus] / BASE_KW**2
        return moments if self.p.ndim == 1 else moments[:, :, bus]


def _is_covariance(joint: np.ndarray) -> bool:
    size = 2 * joint.shape[-1]
    matrices = joint.transpose(2, 0, 1) if joint.ndim == 3 else joint.swapaxes(1, 2).reshape(size, size)
    slack = 1e-9 * np.abs(joint).max()
    symmetric = np.abs(matrices - matrices.swapaxes(-1, -2)).max() <= slack
    return bool(symmetric and np.linalg.eigvalsh(matrices).min() >= -slack)
