"""A sequential test for switchings: Page's cumulative sum for each neighbour of the present topology."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxtopo.analyses.track.evidence import ONCE_A_YEAR, Evidence, evidence_of
from jaxtopo.analyses.track.steps import BLOCKS, Sizes, StepModel, fault_nats
from jaxtopo.constants import DECISIVE
from jaxtopo.costs import Objective
from jaxtopo.errors import InputError
from jaxtopo.inference.search import Moves, Space
from jaxtopo.likelihoods.field import BandedLikelihood
from jaxtopo.likelihoods.field.sparse import Core
from jaxtopo.solvers.loop import select
from jaxtopo.support.arrays import checked, namespace, padded, require, to_jax
from jaxtopo.support.derivatives import refused
from jaxtopo.support.programs import stored

# A true likelihood ratio passes -log(rate) nats at no more than that rate. These are for the model's errors.
_MARGIN = 3.0
# How many nats short of an alarm a neighbour starts, for having been the true state all along.
_AMENDMENT = 8.0
_REFUTED = 2.0
# In readings after a switching: the fewest before an alarm, and the most spent on choosing among its lines.
_SOONEST, _PATIENCE = 3, 10
# The share of its error by which each of `Sizes` follows a step, and the share by which it is drawn back.
_FOLLOWING, _RETURNING = (0.1, 0.1, 0.05, 0.03, 0.02), 0.003
# The most times that one step can call for a variance, and the degrees of freedom that steady each.
_MOST_RATIO, _STEADYING = 10.0, 0.1
# Errors that stay fixed, as of the lines' lengths, can make one move pass for another. So the choice among
# them has a temperature, which grows with the readings after this many.
_CAUTION, _SPAN = 1.5, 20
# The log-odds of an alarm being true, at the threshold: a switching a week, against a false alarm a year.
_TRUE_ODDS = 5.0
# A time is in doubt for as long as it takes the steps to gather this many nats, less those of the jump.
_DATING = 5.0


class Switching(NamedTuple):
    """What a step tells. Unless it is `found`, it is only the likeliest so far, and `b` has not changed.

    Attributes:
        found: Whether this reading made a switching certain enough.
        start: The number of the first reading in the new state, counted from zero. If it is that of the last
            switching, or zero, the topology that was given then is corrected.
        doubt: By about how many readings that may be off.
        probability: That there was a switching, and to this very topology.
        b: The topology from now on.
        closed: Each line's probability of being closed, if there was one.
    """

    found: Bool[Array, ""]
    start: Int[Array, ""]
    doubt: Float[Array, ""]
    probability: Float[Array, ""]
    b: Float[Array, " lines"]
    closed: Float[Array, " lines"]


class Sums(NamedTuple):
    """For each move from the present topology.

    Attributes:
        since: The nats for its having been made at its likeliest time.
        start: That time.
        onset: The part of those nats that its first step gave.
        always: The nats for its having held since the last switching.
        dark: Whether the meters that it would move were silent at the last step.
    """

    since: Float[Array, " moves"]
    start: Int[Array, " moves"]
    onset: Float[Array, " moves"]
    always: Float[Array, " moves"]
    dark: Bool[Array, " moves"]

    def added(self, evidence: Evidence, numbers: Int[Array, " 2"]) -> "Sums":
        """With one more step, between the readings of these numbers."""
        onset = evidence.onset(self.dark[:, None] | (numbers[1] > numbers[0] + 1))[:, 0]
        after = evidence.after[:, 0]
        on = self._replace(since=self.since + after, always=self.always + after, dark=evidence.dark[:, 0])
        anew = on._replace(since=onset, start=0 * self.start + numbers[1], onset=onset)
        return jax.tree.map(lambda new, old: jnp.where(onset > on.since, new, old), anew, on)


class TrackerState(NamedTuple):
    """All that is remembered, in a size that never grows.

    Attributes:
        b: The present topology.
        readings: How many there were, empty ones included.
        began: The first reading in the present topology.
        recent: The last three readings that were not empty, squared, with zero for none. The newest is last.
        numbers: Their numbers.
        sizes: Of the loads and the noise, as they are now.
        sums: The evidence so far.
    """

    b: Float[Array, " lines"]
    readings: Int[Array, ""]
    began: Int[Array, ""]
    recent: Float[Array, "3 customers"]
    numbers: Int[Array, " 3"]
    sizes: Sizes
    sums: Sums


class Tracker(eqx.Module):
    """Follows the topology from reading to reading. `init` and `step` are pure, for `lax.scan` and `vmap`.

    Args:
        likelihood: That of some readings of the same meters without their power, fitted. A `FieldLikelihood`
            lets loops close, and a `RadialFieldLikelihood` does not.
        prior: Any cost of `b`, which weighs the possible switchings. Its `bounds()` pin lines.
        false_alarms: The most for each reading. The default is one a year, at five minutes.
    """

    model: StepModel
    space: Space
    prior: Objective | None
    threshold: Float[Array, ""]

    def __init__(
        self,
        likelihood: BandedLikelihood,
        prior: Objective | None = None,
        *,
        false_alarms: ArrayLike = ONCE_A_YEAR,
    ) -> None:
        if not isinstance(likelihood, BandedLikelihood):
            raise InputError("a Tracker needs a FieldLikelihood or a RadialFieldLikelihood")
        if not len(likelihood.grid.loops):
            raise InputError("the grid has no loop, so no switching could keep all its buses supplied")
        require(
            likelihood.problem.window.measured,
            np.logical_not,
            "a Tracker needs readings without metered power",
        )
        rate = checked("false_alarms", false_alarms, ())
        require(rate, lambda value: (value > 0) & (value < 1), "false_alarms must lie between 0 and 1")
        self.model, self.prior = _step_model(likelihood), prior
        self.space = Space.of(likelihood.grid.loops, prior, likelihood.problem.max_loops)
        self.threshold = to_jax(_MARGIN - namespace(rate).log(rate))

    # `lax.scan` hashes the method that it is given, and arrays have no hash.
    def __hash__(self) -> int:
        return id(self)

    def __eq__(self, other: object) -> bool:
        return self is other

    def init(self, b: ArrayLike) -> TrackerState:
        """The state before any reading, in topology `b`."""
        b, zero = checked("b", b, self.space.lower.shape), np.zeros((), dtype=int)
        recent = np.zeros((3, len(self.model.metered)))
        rest = zero, zero, recent, np.zeros(3, dtype=int), self.model.first_sizes(), self._no_sums()
        return TrackerState(b, *jax.tree.map(to_jax, rest))

    def step(self, state: TrackerState, voltage_pu: ArrayLike) -> tuple[TrackerState, Switching]:
        """Take one reading of each meter, with NaN for none. A time without any is a row of NaN."""
        voltage, metered = checked("voltage_pu", voltage_pu, (None,), allow_nan=True), self.model.metered
        if len(voltage) > len(metered):
            raise InputError(f"voltage_pu has {len(voltage)} meters, more than the likelihood's readings")
        arrays, rest = eqx.partition((self, state, voltage), eqx.is_inexact_array)
        refusal = "a Tracker has no derivatives; a likelihood and posterior have"
        tracker, state, voltage = eqx.combine(refused(arrays, refusal), rest)
        squared = padded(jnp.where(jnp.isnan(voltage), 0, voltage) ** 2, len(metered)) * metered
        nothing = Switching(jnp.array(False), state.readings, jnp.zeros(()), jnp.zeros(()), state.b, state.b)
        after, switching = jax.lax.cond(
            squared.any(), lambda: tracker._heard(state, squared), lambda: (state, nothing)
        )
        return after._replace(readings=state.readings + 1), switching

    def _no_sums(self) -> Sums:
        zeros = np.zeros(len(self.space.loops) * len(self.space.movable))
        return Sums(*map(to_jax, (zeros - np.inf, zeros.astype(int), zeros, zeros, zeros > 0)))

    def _heard(
        self, state: TrackerState, squared: Float[Array, " customers"]
    ) -> tuple[TrackerState, Switching]:
        """Judge the step before this one, whose meters' clocks may have let them see a part of this."""
        rows = jnp.vstack([state.recent, squared])
        read = (rows[1:] > 0) & (rows[:-1] > 0)
        steps = jnp.diff(rows, axis=0) * read
        unrest = (read[::2] * (steps[::2] - steps[1:2]) ** 2).mean(axis=0)
        core, sizes, faults = self._followed(state, steps[1], read[1], unrest)
        moves = self.space.moves(state.b)
        evidence = evidence_of(
            self.model, core, self.space, moves, self.prior, read[1:2].T, faults, self.threshold
        )
        sums = state.sums.added(evidence, state.numbers[1:])
        switching = self._decided(state, moves, sums, evidence.odds)
        return TrackerState(
            switching.b,
            state.readings,
            jnp.where(switching.found, switching.start, state.began),
            rows[1:],
            jnp.append(state.numbers[1:], state.readings),
            sizes,
            select(switching.found, self._no_sums(), sums),
        ), switching

    def _followed(
        self,
        state: TrackerState,
        step: Float[Array, " customers"],
        read: Bool[Array, " customers"],
        unrest: Float[Array, " customers"],
    ) -> tuple[Core, Sizes, Float[Array, " customers"]]:
        """The core for this step, the sizes for the next (towards MacKay's fixed point), and `fault_nats`."""

        def parts(sizes: Sizes) -> tuple[Float[Array, ""], tuple[Core, Array]]:
            core = self.model.core(sizes, step, read, unrest)
            log_determinant, squares = self.model.terms(core, state.b)
            return log_determinant[1] - squares[2, 0], (core, squares[2, 0])

        def moved(size: Array, slope: Array, rate: float) -> Array:
            expected, shown = slope[1:] + _STEADYING
            ratio = jnp.clip(shown / expected, 0, _MOST_RATIO)
            return (1 - _RETURNING) * size + jnp.log1p(rate * (ratio - 1))

        # Until their drops are added, the last two blocks are alike. Each gives one part of the gradient.
        by_block = jax.tree.map(lambda size: jnp.tile(size, (BLOCKS, 1)), state.sizes)
        slopes, (core, squares) = jax.grad(parts, has_aux=True)(by_block)
        faults = fault_nats(slopes.noise[2] / (slopes.noise[1] + 1e-300), squares, read.sum())
        return core, Sizes(*map(moved, state.sizes, slopes, _FOLLOWING)), faults

    def _decided(
        self, state: TrackerState, moves: Moves, sums: Sums, odds: Float[Array, " moves"]
    ) -> Switching:
        always = sums.always + self.threshold - _AMENDMENT
        nats = jnp.maximum(always, sums.since) + odds
        best, total = nats.argmax(), jax.nn.logsumexp(nats)
        since, onset = sums.start[best], sums.onset[best]
        # The first state had no jump to vouch for it. If it is refuted about as quickly, it never held.
        unproven = (state.began == 0) & (onset < 0) & (since < _REFUTED * (state.readings - since))
        start = jnp.where(unproven | (always > sums.since)[best], state.began, since)
        waited = state.readings - start
        shares = jnp.nan_to_num(jax.nn.softmax(nats / (_CAUTION * jnp.sqrt(1 + waited / _SPAN))))
        found = (total > self.threshold) & (waited >= jnp.where(shares[best] > DECISIVE, _SOONEST, _PATIENCE))
        doubt = waited * jnp.clip((_DATING - onset) / jnp.maximum(sums.since[best] - onset, 1), 0, 1)
        return Switching(
            found,
            start,
            jnp.maximum(doubt, 1),
            shares[best] * jax.nn.sigmoid(total - self.threshold + _TRUE_ODDS),
            jnp.where(found, self.space.apply(moves, best), state.b),
            self.space.expected(moves, shares.reshape(moves.allowed.shape)) + state.b,
        )


_step_model = stored(StepModel.of)
