"""The evidence for each place of a meter, and for each phase of a branch, given all the other meters.

It is left out, and the voltage at every place predicted from the rest. What belongs to the meter itself is
fitted afresh for each place, and all other parameters are shared.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from jaxtopo.analyses.common.solving import Solution
from jaxtopo.analyses.verify.assignment import Assignment, MeterRecords, connections_like
from jaxtopo.analyses.verify.missing import hops
from jaxtopo.grid.wiring import PHASES
from jaxtopo.likelihoods.field.customers import loaded_buses
from jaxtopo.likelihoods.field.parameters import hyperbolic
from jaxtopo.physics.linear import Kind
from jaxtopo.physics.phases import connection
from jaxtopo.support.arrays import padded


class Places(NamedTuple):
    """Where a meter or a branch may be, with -1 for no bus of this grid, and the probability of each."""

    bus: Int[np.ndarray, " places"]
    phase: np.ndarray
    probability: Float[np.ndarray, " places"]

    @property
    def likeliest(self) -> tuple[int, str, float]:
        """Its bus, phase and probability."""
        best = self.probability.argmax()
        return int(self.bus[best]), str(self.phase[best]), float(self.probability[best])


class Review:
    """What a dense solution says of the meters that are columns of their own in it."""

    def __init__(self, records: MeterRecords, assignment: Assignment, solution: Solution) -> None:
        self._records, self._assignment, self._solution = records, assignment, solution
        grid, network = records.study.grid, solution.network
        # A meter hangs on its bus's secondary if that has one, which comes later.
        self._node = {bus: node for node, bus in enumerate(network.bus.tolist()) if bus >= 0}
        kinds = {*records.filed.phase.tolist(), *assignment.phase.tolist(), *((records.phased and "a") or ())}
        places = [
            (bus, phase)
            for bus in self._node
            for phase in (
                sorted({one for kind in kinds for one in connections_like(grid, bus, kind)})
                if records.phased
                else [PHASES]
            )
        ]
        self._bus, self._phase = (
            np.array([bus for bus, _ in places]),
            np.array([phase for _, phase in places]),
        )
        self._actual = np.array([records.actual(assignment, *place) for place in places])
        self._size, self._nodes = (
            np.char.str_len(self._phase),
            np.array([self._node[bus] for bus, _ in places]),
        )
        turned, customers = solution.study.grid, solution.pool.layout.customers
        rows = zip(self._bus.tolist(), self._actual.tolist(), strict=True)
        weights = np.array([connection(turned, *place) if records.phased else [1 + 0j] for place in rows])

        # After the places come the customers' own, the starts of the secondaries, and the voltage upstream.
        start = dict(network.ends[network.kind == Kind.SECONDARY].tolist())
        behind = np.flatnonzero(np.isin(self._nodes, list(start)))
        self._start = np.arange(len(places))
        self._start[behind] = len(places) + len(customers.bus) + np.arange(len(behind))
        upstream = network.ends[network.kind == Kind.UPSTREAM, 0]
        prediction = solution.prediction(
            np.concatenate(
                [self._nodes, customers.bus, [start[one] for one in self._nodes[behind]], upstream]
            ).astype(int),
            np.vstack(
                [
                    weights,
                    customers.weights,
                    weights[behind],
                    np.full((1, network.phases), 1 / network.phases),
                ]
            ),
        )
        # The weights of the patterns that all loads share are predicted too, each as if it were a place.
        shared, width = solution.variances.shared, int(solution.problem.window.counts.max())
        patterns = solution.response.drop(np.moveaxis(shared, 1, -1)).mT * solution.problem.window.metered
        patterns = np.linalg.norm(shared[:, :, 0], axis=-1, keepdims=True) * patterns @ solution.precision
        self._weights, self._patterns = np.hstack([prediction.weights, patterns]), patterns.shape[1]
        known = padded(solution.known(prediction.response), self._weights.shape[1], 1)
        self._voltage = (self._weights @ solution.residuals - known)[..., :width]
        self._hops, self._wrong = hops(network, network.kind < Kind.SPARE), records.shares(assignment)

        # A regulator undoes some of what comes from above, and few meters cannot show each other how much.
        beyond = np.asarray(network.paths[:, :, network.kind == Kind.REGULATOR].any(axis=(1, 3)))
        witnesses = beyond[customers.bus[solution.problem.window.metered[: len(customers.bus)]]].sum(axis=0)
        self._held = np.where(beyond[self._nodes], -2 * np.log1p(witnesses), -np.inf).max(
            axis=1, initial=-np.inf
        )

        # Where most loads have a meter, one that has none is the likelier to be a misfiled meter's.
        loaded, filed = (
            loaded_buses(records.study.loads),
            np.bincount(records.filed.bus[~records.filed.aside], minlength=grid.n_buses) > 0,
        )
        covered = (filed & loaded).sum() / (loaded.sum() + 1)
        self._vacancy = np.where(filed, 1 - covered, 1.0) * (loaded | filed)

    def of_meter(self, meter: int) -> Places:
        """The posterior of its place."""
        records, constants = self._records, self._records.study.constants
        home, stated = int(records.filed.bus[meter]), str(records.filed.phase[meter])
        wrong_phase, wrong_bus = self._wrong
        sizes = [len(one) for one in connections_like(records.study.grid, home, stated)] or [len(stated)]
        chosen = np.flatnonzero(np.isin(self._size, sizes) & (self._vacancy[self._bus] > 0))
        bus, at_home = self._bus[chosen], self._bus[chosen] == home

        options = np.bincount(bus)[bus]
        alike = self._actual[chosen] == records.actual(self._assignment, home, stated)
        phase = np.where(alike, 1 - wrong_phase, wrong_phase / 2) if stated else 1 / options
        near = phase * ~at_home * self._vacancy[bus] / (1 + self._hops[self._node[home], self._nodes[chosen]])
        prior = (1 - wrong_bus) * phase * at_home / (phase @ at_home or 1)
        prior += wrong_bus * (1 - constants.off_grid) * near / (near.sum() or 1)
        if records.filed.aside[meter]:
            prior = phase * records.allowed(meter)[bus]
            prior /= prior.sum() or 1

        costs = self._costs(self._solution.pool.column[[meter]], chosen, None)
        with np.errstate(divide="ignore"):
            probability = softmax(np.log(np.append(prior, wrong_bus * constants.off_grid)) - costs)
        return Places(np.append(bus, -1), np.append(self._phase[chosen], ""), probability)

    def of_branches(self, meters: Bool[np.ndarray, " meters"]) -> Iterator[tuple[int, int, Places]]:
        """For each branch with some of these meters: its line, their number, and its phase's posterior."""
        records, assignment = self._records, self._assignment
        wrong, usable = self._wrong[0], meters & ~assignment.aside
        for branch in records.branches:
            members = np.flatnonzero(usable & np.isin(assignment.bus, branch.buses))
            chosen = np.flatnonzero((self._bus == branch.root) & (self._size == 1))
            if len(members) and len(chosen):
                phases = self._phase[chosen]
                now = chosen[phases == assignment.branches.get(branch.line, branch.phase)]
                costs = self._costs(self._solution.pool.column[members], chosen, int(now[0]))[:-1]
                prior = np.where(phases == branch.phase, 1 - wrong, wrong / (len(phases) - 1))
                yield (
                    branch.line,
                    len(members),
                    Places(self._bus[chosen], phases, softmax(np.log(prior) - costs)),
                )

    def _costs(
        self, columns: Int[np.ndarray, " some"], places: Int[np.ndarray, " places"], now: int | None
    ) -> Float[np.ndarray, " places+1"]:
        """Those of the mean of these columns, if it hung at each place and not at `now`; last, at none.

        A meter on none of this grid shares at most the voltage upstream, in any proportion.
        """
        solution, window, width = self._solution, self._solution.problem.window, self._voltage.shape[-1]
        errors, at = solution.left_out(columns, solution.residuals)[..., :width], len(self._bus)
        constants = solution.study.constants

        def predicted(rows: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "bands rows width"]:
            return np.asarray(self._voltage[:, rows] - self._weights[:, rows[:, None], columns] @ errors)

        voltage, power = (None if part is None else part[..., :width] for part in window.columns)
        assert voltage is not None
        own, there = voltage[:, columns].mean(axis=1, keepdims=True), predicted(places)
        here = predicted(np.array([at + columns[0] if now is None else now]))
        if now is not None:
            own = own - predicted(at + columns).mean(axis=1, keepdims=True) + here
        upstream, patterns = np.split(predicted(np.arange(-1 - self._patterns, 0)), [1], axis=1)

        # The drop on its service line may follow the patterns, its metered load, and the meters beside it.
        premises = solution.pool.layout.customers.premises
        others = np.setdiff1d(
            np.flatnonzero(np.isin(premises, premises[columns]) & window.metered[: len(premises)]), columns
        )
        beside = (voltage[:, others] - predicted(at + others)).sum(axis=1, keepdims=True)
        follows = [patterns] + ([] if power is None else [power[:, :, columns].sum(axis=2)])

        count = max(window.counts[1:].sum() - 1 - sum(one.shape[1] for one in follows), 1)
        # No place explains the noise that is known. A muted meter's is none of that.
        noise = window.noise[1:, columns].mean(axis=1) / len(columns) % 1
        usual = window.apart[1:, columns].mean(axis=1) + noise
        floor = window.counts[1:] @ (noise / usual) + 1e-300

        def left(residuals: Float[np.ndarray, "bands some width"], *more: np.ndarray) -> np.ndarray:
            """What a regression leaves. Each band counts by the inverse of a meter's own variance there."""
            y, x = (
                np.hstack(list(one[1:] / np.sqrt(usual[:, None, None]))).T
                for one in (residuals, np.hstack([*follows, *more]))
            )
            x /= np.linalg.norm(x, axis=0) + 1e-300
            return np.asarray(y - x @ np.linalg.lstsq(x, y, rcond=1e-6)[0])

        # A meter may hang anywhere along a secondary, so its part in that drop is integrated out.
        home = self._nodes[places] == solution.pool.layout.customers.bus[columns[0]]
        y, along = (
            np.where(home, left(one, beside), left(one))
            for one in (own - there, there - predicted(self._start[places]))
        )
        squares, along = (y**2).sum(axis=0) + floor, along * constants.guess_spread
        precision = (along**2).sum(axis=0) + squares / count
        placed = count * np.log(squares - (y * along).sum(axis=0) ** 2 / precision)
        placed += np.log(precision * count / squares)
        # What a place leaves is the drop on a service line, which is seldom far above the usual.
        excess = squares / count * usual[0] / (window.typical[1] + noise[0])
        service = hyperbolic(np.log(np.maximum(excess, 1)) / constants.service_spread, constants.tails)
        y, along = left(own, upstream), left(there, upstream)
        squares = (y**2).sum() + floor
        held = count * np.log(squares - (y * along).sum(axis=0) ** 2 / ((along**2).sum(axis=0) + squares))
        placed, held, nowhere = (
            one / 2 / solution.temperature for one in (placed, held, count * np.log(squares))
        )
        costs = np.append(-np.logaddexp(-placed - service, self._held[places] - held), nowhere)
        # The mean is one observation, under Student's t. A meter on no known place has any.
        freedom, variance = (
            constants.freedom,
            np.linalg.inv(solution.precision[0][np.ix_(columns, columns)]).mean(),
        )
        off = errors[0, :, 0].mean() + (here - there)[0, :, 0]
        unknown = np.log1p((2 * constants.tap_error) ** 2 / variance) / 2 + np.log(count) / 2
        return np.asarray(
            costs
            + np.append((freedom + 1) / 2 * np.log1p(off**2 / variance / freedom), unknown)
            / constants.temperature
        )
