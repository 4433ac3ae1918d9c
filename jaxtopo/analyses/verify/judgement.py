"""The search over all hypotheses: the lines given the meters, and the meters given the lines, by turns."""

from collections.abc import Collection, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxtopo.analyses.common.posing import Study
from jaxtopo.analyses.common.solving import Solution, closed_loops, posed, solve
from jaxtopo.analyses.verify.assignment import Assignment, Check, MeterRecords
from jaxtopo.analyses.verify.channels import in_order, reordered
from jaxtopo.analyses.verify.missing import with_missing_lines
from jaxtopo.analyses.verify.places import Places, Review
from jaxtopo.analyses.verify.switching import switching_in
from jaxtopo.constants import DECISIVE
from jaxtopo.errors import InputError, some
from jaxtopo.grid.graph import on_closed_loop
from jaxtopo.likelihoods.field.problem import LADDER
from jaxtopo.likelihoods.field.series import Series, most_alike

# The most turns, and the meters of a large grid that are reviewed at once.
_TURNS, _CHUNK = 5, 24

_Part: TypeAlias = tuple[Bool[np.ndarray, " meters"], Solution]


class Judgement(NamedTuple):
    """All that is concluded.

    Attributes:
        switchings: The first row after each. All else is about the readings from the last on.
        meters: The posterior of each meter that has readings.
        branches: That of the phase of each branch that has such a meter, by its line.
        shuffled: Whether too many meters would have had to change their bus, so that none has.
        replaced: Each line's chance of being open for a missing one that is none of the solution's spares.
        in_order: Each meter's chance that no group of three-phase meters has another order with it.
    """

    solution: Solution
    records: MeterRecords
    assignment: Assignment
    switchings: tuple[int, ...]
    meters: dict[int, Places]
    branches: dict[int, Places]
    shuffled: bool
    replaced: Float[np.ndarray, " lines"]
    in_order: Float[np.ndarray, " meters"]

    @property
    def closed(self) -> Bool[np.ndarray, " lines"]:
        """The best topology, among the grid's own lines."""
        return self.solution.closed

    @property
    def meter_misfit(self) -> Float[np.ndarray, " meters"]:
        """How badly each meter is explained; above one is a failure."""
        solution, read = self.solution, self.solution.study.metered & ~self.assignment.aside
        own = np.nan_to_num(np.asarray(solution.found.checks.misfit)[solution.pool.column[: len(read)]])
        return np.asarray(read * (own + 2 * (self.shuffled or not solution.found.ok)))

    @property
    def misfit(self) -> Float[np.ndarray, " buses"]:
        """The worst of that at each bus."""
        misfit = np.zeros(self.solution.study.grid.n_buses)
        np.maximum.at(misfit, self.assignment.bus, self.meter_misfit)
        return misfit


def judge(study: Study, check: Collection[Check] = ()) -> Judgement:
    """Weigh the lines, the meters' places and the lines that may be missing, after the last switching."""
    switchings: tuple[int, ...] = ()
    while True:
        records, series = MeterRecords(study, check), study.series()
        first = _lines(records, records.filed, series)
        row, log_odds = switching_in(first) if first.pool.size else (0, 0.0)
        if log_odds <= 0:
            break
        study, switchings = study.within(row), (*switchings, row + sum(switchings[-1:]))

    # No assignment is searched twice, or meters could go round in circles.
    solution, assignment, shuffled, searched = first, records.filed, False, {records.filed.key}
    for turn in range(_TURNS):
        while (ordered := reordered(records, assignment, solution)).key not in searched:
            searched.add(ordered.key)
            if not (tried := _lines(records, ordered, series)).evidence < solution.evidence:
                break
            solution, assignment = tried, ordered
        parts = list(_parts(records, assignment, series, solution))
        meters, branches = _reviewed(records, assignment, parts)
        hints = _other_phases(records, assignment, parts) if records.phased and not turn else {}
        better = _improved(records, assignment, meters | hints, branches)
        if shuffled := records.moved(better)[1].sum() > max(study.constants.widespread * len(meters), 2):
            solution, assignment = first, records.filed
        if shuffled or better.key in searched or turn == _TURNS - 1:
            break
        searched.add(better.key)
        solution, assignment = _lines(records, better, series), better

    dense = solution if solution.pool.size else _fixed(records, assignment, series, solution.closed, None)
    ordered_right = in_order(records, assignment, solution)
    solution, replaced = with_missing_lines(solution, dense)
    return Judgement(
        solution, records, assignment, switchings, meters, branches, shuffled, replaced, ordered_right
    )


def _lines(records: MeterRecords, assignment: Assignment, series: Series) -> Solution:
    """The search of the lines. It allows one closed loop more than it finds, unless all must be radial."""
    study = records.applied(assignment)
    pool = posed(study, _muted(series, assignment), buses=_roots(records, None))
    recorded = closed_loops(study, study.grid.recorded | (study.grid.line_values("prior") == 1))
    loops = {"radial": 0, "auto": max(recorded + 1, 2), "meshed": study.grid.n_loops}[study.topology]
    pinned = np.flatnonzero(
        on_closed_loop(study.grid.source, study.grid.ends, study.grid.line_values("prior") == 1)
    )
    if len(pinned) and not loops:
        names = some(study.grid.line_names[line] for line in pinned)
        raise InputError(f"lines that cannot open form a loop, so no topology is radial: {names}")
    while True:
        solution = solve(study, pool, loops=loops)
        if not 0 < loops == closed_loops(study, solution.closed) < study.grid.n_loops:
            return solution
        loops *= 2


def _muted(series: Series, assignment: Assignment) -> Series:
    """A meter on none of this grid keeps its column for the next review, under noise that drowns it."""
    return series._replace(noise=series.noise + assignment.aside)


def _roots(records: MeterRecords, focus: Bool[np.ndarray, " meters"] | None) -> np.ndarray:
    """The buses that a review needs besides: where the meters are filed, and where their branches start."""
    if focus is None and len(records.filed.bus) > LADDER[-2]:
        return np.zeros(0, dtype=int)
    filed = records.filed.bus[slice(None) if focus is None else focus].tolist()
    return np.array([*filed, *(records.branch_at[bus].root for bus in filed if bus in records.branch_at)])


def _fixed(
    records: MeterRecords,
    assignment: Assignment,
    series: Series,
    closed: Bool[np.ndarray, " lines"],
    focus: Bool[np.ndarray, " meters"] | None,
) -> Solution:
    """A fit in one topology, which lets even a large grid be pooled."""
    study, series = records.applied(assignment), _muted(series, assignment)
    return solve(
        study, posed(study, series, closed=closed, focus=focus, buses=_roots(records, focus)), search=False
    )


def _reviewed(
    records: MeterRecords, assignment: Assignment, parts: list[_Part]
) -> tuple[dict[int, Places], dict[int, Places]]:
    """The posterior of each meter and branch."""
    meters: dict[int, Places] = {}
    branches: dict[int, tuple[int, Places]] = {}
    for chosen, part in parts:
        review = Review(records, assignment, part)
        meters |= {meter: review.of_meter(meter) for meter in np.flatnonzero(chosen).tolist()}
        for line, count, places in review.of_branches(chosen):
            branches[line] = max(branches.get(line, (0, places)), (count, places), key=lambda one: one[0])
    return meters, {line: places for line, (_, places) in branches.items()}


def _other_phases(records: MeterRecords, assignment: Assignment, parts: list[_Part]) -> dict[int, Places]:
    """Phases to try. The parts in the sun were fitted with the meters as filed, and can hold them there."""
    hints = {}
    for chosen, part in parts:
        fitted = part.problem.parameters
        even = fitted._replace(factors=fitted.factors._replace(exposure=0 * fitted.factors.exposure))
        review = Review(records, assignment, part.at(even.vector()))
        for meter in np.flatnonzero(chosen).tolist():
            bus, phase, chance = (places := review.of_meter(meter)).likeliest
            if bus == assignment.bus[meter] and phase != assignment.phase[meter] and chance > DECISIVE:
                hints[meter] = places
    return hints


def _parts(
    records: MeterRecords, assignment: Assignment, series: Series, solution: Solution
) -> Iterator[_Part]:
    """A check of a large grid unpools a few meters at a time."""
    count, pool = len(series.metered), solution.pool
    alone = series.metered & pool.alone[:count] & np.isin(assignment.bus, solution.network.bus)
    whole = (
        pool.size
        and (alone == series.metered).all()
        and np.isin(_roots(records, alone), solution.network.bus).all()
    )
    if whole or not records.check:
        yield from [(alone & np.isin(records.filed.bus, solution.network.bus), solution)] if pool.size else ()
        return
    order = np.argsort(records.study.grid.graph.node[assignment.bus], kind="stable")
    order, closed = order[series.metered[order]], solution.closed
    # A misfiled meter's true place is likely to be that of the meter that it reads most like.
    partner = most_alike(series.voltage, series.metered & ~records.filed.aside, 1).others[0]
    for chunk in np.array_split(order, -(-len(order) // _CHUNK)):
        chosen, focus = (np.isin(np.arange(count), some) for some in (chunk, [chunk, partner[chunk]]))
        if (part := _fixed(records, assignment, series, closed, focus)).pool.size:
            yield chosen, part


def _improved(
    records: MeterRecords, assignment: Assignment, meters: dict[int, Places], branches: dict[int, Places]
) -> Assignment:
    """With every branch and meter moved that is more likely elsewhere than not.

    The meters of a branch that moves wait for the next turn, as they were judged on its old phase.
    """
    bus, phase, aside = (part.copy() for part in assignment[:3])
    turned, waiting = dict(assignment.branches), set[int]()
    for branch in (one for one in records.branches if one.line in branches):
        _, likeliest, chance = branches[branch.line].likeliest
        if chance > 0.5 and likeliest != turned.get(branch.line, branch.phase):
            turned[branch.line] = likeliest
            waiting.update(branch.buses.tolist())
    for meter, places in meters.items():
        there, likeliest, chance = places.likeliest
        here = (
            (places.bus == -1)
            if aside[meter]
            else (places.bus == bus[meter]) & (places.phase == phase[meter])
        )
        if (
            places.probability[here].sum() < min(chance, 0.25)
            and bus[meter] not in waiting
            and (phase[meter] or chance > 0.5 or records.filed.aside[meter])
        ):
            aside[meter] = there < 0
            bus[meter], phase[meter] = (
                (records.filed.bus[meter], records.filed.phase[meter]) if there < 0 else (there, likeliest)
            )
    turned = {
        branch.line: turned[branch.line]
        for branch in records.branches
        if turned.get(branch.line, branch.phase) != branch.phase
    }
    return Assignment(bus, phase, aside, turned)
