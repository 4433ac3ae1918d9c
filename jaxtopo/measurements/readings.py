"""What the meters report."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.support.arrays import checked, namespace, require, to_jax

# A step of this many times a column's usual one is a jump.
_JUMP = 6.0


class Readings(eqx.Module):
    """Voltage magnitudes at equal steps of time, with a column for every bus of the grid.

    Args:
        voltage_pu: Magnitudes, NaN where there is no reading. Sources need none.
        p_kw: Metered consumption at the same times, if any, NaN where there is none.
        q_kvar: Metered reactive consumption, likewise.

    Attributes:
        observed: Where there is a reading. Elsewhere the attribute `voltage_pu` holds 1, which keeps
            NaN out of gradients and away from `jax_debug_nans`. So derive other readings with `map`, or from
            `with_gaps()`: `Readings(old.voltage_pu * gain)` would take those ones for readings.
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
        if xp is np:
            _warn_of_filled_gaps(np.asarray(voltage))
        self.observed = to_jax(~xp.isnan(voltage))
        self.voltage_pu = to_jax(xp.where(self.observed, voltage, 1.0))
        self.p_kw = None if p_kw is None else checked("p_kw", p_kw, voltage.shape, allow_nan=True)
        self.q_kvar = None if q_kvar is None else checked("q_kvar", q_kvar, voltage.shape, allow_nan=True)

    @property
    def samples(self) -> int:
        """The paper's T: the number of differences, one less than the number of readings."""
        return self.voltage_pu.shape[-2] - 1

    def with_gaps(self) -> Float[Array, "times buses"]:
        """The magnitudes with NaN where there is no reading, as the constructor takes them."""
        return to_jax(namespace(self).where(self.observed, self.voltage_pu, np.nan))

    def map(self, change: Callable[[Float[Array, "times buses"]], ArrayLike]) -> "Readings":
        """The same readings with `change` applied to the magnitudes. Gaps stay gaps, and gradients finite.

        `change` sees ones in the gaps, so it should work entry by entry. A NaN that it returns is a new gap.
        """
        changed = checked(
            "the changed voltage_pu", change(self.voltage_pu), self.voltage_pu.shape, allow_nan=True
        )
        voltage = namespace(self, changed).where(self.observed, changed, np.nan)
        return Readings(voltage, p_kw=self.p_kw, q_kvar=self.q_kvar)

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


def as_measured(voltage_pu: ArrayLike, p_kw: ArrayLike | None, q_kvar: ArrayLike | None) -> Readings:
    """Readings from a meter export, whose values are what they seem."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "voltage_pu keeps jumping")
        return Readings(voltage_pu, p_kw=p_kw, q_kvar=q_kvar)


def _warn_of_filled_gaps(voltage: Float[np.ndarray, "times buses"]) -> None:
    """Warn if the ones that stand for gaps seem to have been passed on, scaled or not.

    They show as one value that the columns jump to and from.
    """
    if np.isnan(voltage).any():
        return
    steps = np.abs(np.diff(voltage, axis=0))
    jumps = steps > np.maximum(_JUMP * np.median(steps, axis=0), 1e-3)
    # Of the two ends of a jump, the gap would be the one that is nearer to one.
    after, before = voltage[1:][jumps], voltage[:-1][jumps]
    values, counts = np.unique(
        np.where(np.abs(after - 1) < np.abs(before - 1), after, before), return_counts=True
    )
    # Real jumps, as of a tap, start and end at all sorts of values.
    if counts.max(initial=0) >= max(0.6 * jumps.sum(), 2):
        value = values[counts.argmax()]
        row, column = np.argwhere(voltage == value)[0]
        warnings.warn(
            f"voltage_pu keeps jumping to exactly {value:g} (first at index {row}, {column}). If those "
            "are the gaps of other readings, where voltage_pu holds 1, use their map() or with_gaps()",
            stacklevel=4,
        )
