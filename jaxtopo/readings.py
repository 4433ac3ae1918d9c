"""What the meters report."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.arrays import checked, namespace, require, to_jax
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid


class Readings(eqx.Module):
    """Voltage magnitudes at equal steps of time, with a column for every bus of the grid.

    Args:
        voltage_pu: Magnitudes, NaN where there is no reading. Sources need none.
        p_kw: Metered consumption at the same times, if any, NaN where there is none.
        q_kvar: Metered reactive consumption, likewise.

    Attributes:
        observed: Where there is a reading. Elsewhere the attribute `voltage_pu` holds 1, which keeps
            NaN out of gradients and away from `jax_debug_nans`.
    """

    voltage_pu: Float[Array, "times buses"]
    observed: Bool[Array, "times buses"]
    p_kw: Float[Array, "times buses"] | None
    q_kvar: Float[Array, "times buses"] | None

    def __init__(
        self, voltage_pu: ArrayLike, *, p_kw: ArrayLike | None = None, q_kvar: ArrayLike | None = None
    ) -> None:
        voltage = checked("voltage_pu", voltage_pu, (None, None), allow_nan=True)
        if len(voltage) < 2:
            raise InputError(f"voltage_pu needs at least two rows of readings, not {len(voltage)}")
        require(
            voltage,
            lambda v: np.isnan(v) | ((v > 0) & (v < 2)),
            "voltage_pu must be per unit, between 0 and 2, with NaN for no reading",
        )
        xp = namespace(voltage)
        self.observed = to_jax(~xp.isnan(voltage))
        self.voltage_pu = to_jax(xp.where(self.observed, voltage, 1.0))
        self.p_kw = None if p_kw is None else checked("p_kw", p_kw, voltage.shape, allow_nan=True)
        self.q_kvar = None if q_kvar is None else checked("q_kvar", q_kvar, voltage.shape, allow_nan=True)

    @property
    def samples(self) -> int:
        """The paper's T: the number of differences, one less than the number of readings."""
        return self.voltage_pu.shape[-2] - 1

    def require_grid(self, grid: Grid) -> None:
        """Raise unless these are the readings of one run on `grid`."""
        checked("voltage_pu (a column for each bus, sources too)", self.voltage_pu, (None, grid.n_buses))

    def differences(self, grid: Grid) -> Float[Array, "samples buses"]:
        """The paper's data: steps of the squared voltages, zero at the sources.

        Every other bus must have every reading. Under a trace, a gap gives NaN, which solvers report.
        """
        self.require_grid(grid)
        if not isinstance(self.observed, jax.core.Tracer):
            gaps = np.flatnonzero(~np.asarray(self.observed).all(axis=0) & ~grid.source)
            if len(gaps):
                raise InputError(
                    f"the readings of bus {some(grid.bus_names[i] for i in gaps)} hold NaN, but the paper's "
                    "models need them all; FieldLikelihood and posterior allow gaps"
                )
        squared = jnp.where(self.observed | grid.source[None], self.voltage_pu**2, jnp.nan)
        return jnp.diff(jnp.where(grid.source[None], 0.0, squared), axis=0)
