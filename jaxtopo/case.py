"""One run of an experiment, and an estimator's answer to it."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxtopo.grid import Grid
from jaxtopo.measurements.equivalent import bus_weights
from jaxtopo.measurements.loads import LoadSpectrum, LoadStatistics
from jaxtopo.measurements.meter import Meter, at_buses
from jaxtopo.measurements.readings import Readings, as_measured
from jaxtopo.priors import movable
from jaxtopo.support.arrays import namespace, to_jax


class Case(eqx.Module):
    """What an estimator is told about one run. `simulate` stacks many along a leading `runs` axis.

    Attributes:
        grid: The candidate lines.
        extra_lines: How many more lines are closed than in a tree.
        readings: What the meters reported.
        load_statistics: Diagonal covariances of the load steps, for the paper's likelihoods.
        load_spectrum: The same loads by frequency, for the likelihoods of real readings.
        noise_variance: What the meters' data sheet implies for a step of squared voltage.
        key: Randomness for the estimator's own use.
        truth: The true topology, for scoring. A sweep hands its estimators None.
        converged: Whether the power flow behind the readings converged.
        meters: Where each column of the readings was taken, in a three-phase run. Else None, for the buses.
        switches_only: Whether a line without a switch is sure to be closed, unless it is recorded as open.
        check_meters: Whether meters may hang elsewhere than the records say.
        true_places: Then each column's bus and phase, numbered as in `Estimate`. Like `truth`, for scoring.
    """

    grid: Grid = eqx.field(static=True)
    extra_lines: int = eqx.field(static=True)
    readings: Readings
    load_statistics: LoadStatistics
    load_spectrum: LoadSpectrum
    noise_variance: Float[Array, " columns"]
    key: PRNGKeyArray
    truth: Float[Array, " lines"] | None
    converged: Bool[Array, ""]
    meters: tuple[Meter, ...] | None = eqx.field(default=None, static=True)
    switches_only: bool = eqx.field(default=False, static=True)
    check_meters: bool = eqx.field(default=False, static=True)
    true_places: Int[Array, "columns 2"] | None = None

    @property
    def columns(self) -> tuple[Meter, ...]:
        """`meters`, or else a meter for each bus."""
        return self.meters or at_buses(self.grid)

    @property
    def movable(self) -> Bool[np.ndarray, " lines"]:
        """The lines that could be open or closed: on a loop, and not pinned."""
        return movable(self.grid, switches_only=self.switches_only)

    def single_phase(self) -> "Case":
        """The same run with a column for each bus, as the paper's likelihoods need.

        A bus reads the mean over the phases. Those of its phases that have no meter are interpolated.
        """
        if self.meters is None:
            return self
        weights = bus_weights(self.grid, self.meters)
        xp = namespace(self.readings, self.noise_variance)
        voltage = 1 + (xp.asarray(self.readings.with_gaps()) - 1) @ weights.T
        return replace(
            self,
            grid=self.grid.single_phase(),
            readings=as_measured(voltage, None, None),
            noise_variance=to_jax(weights @ xp.asarray(self.noise_variance)),
            meters=None,
            check_meters=False,
            true_places=None,
        )


class Estimate(eqx.Module):
    """A topology, with whatever else its method knows.

    Attributes:
        b: Zeros and ones.
        ok: False if the method met numbers that are not finite, so that `b` means nothing.
        relaxed: The solution before rounding.
        probability: Each line's probability of being closed.
        suboptimality: The most by which the cost of `b` can exceed that of the best topology.
        poor_fit: Whether the method found that no topology explains the readings.
        meter_bus: The position among the buses at which it puts each column; -1 for none of this grid.
        meter_phase: The column's connection, as its position in a, b, c, ab, bc, ca, abc; -1 if unknown.
        meter_probability: That both are right; NaN for a column that it has not judged.
    """

    b: Float[Array, " lines"]
    ok: Bool[Array, ""] | bool = True
    relaxed: Float[Array, " lines"] | None = None
    probability: Float[Array, " lines"] | None = None
    suboptimality: Float[Array, ""] | None = None
    poor_fit: Bool[Array, ""] | None = None
    meter_bus: Int[Array, " columns"] | None = None
    meter_phase: Int[Array, " columns"] | None = None
    meter_probability: Float[Array, " columns"] | None = None


Estimator: TypeAlias = Callable[[Case], Estimate | Float[Array, " lines"]]
"""Any function from one case to a topology."""
