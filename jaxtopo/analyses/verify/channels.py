"""Three-phase meters whose channels are in another order than the records say.

No channel can move alone, as the other two hold it, and nor can a meter whose neighbours are wrong alike.
So every order is priced for each meter, and for all beyond each line.
"""

from itertools import permutations
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxtopo.analyses.common.solving import Solution
from jaxtopo.analyses.verify.assignment import Assignment, MeterRecords
from jaxtopo.likelihoods.field.parameters import BY_CUSTOMER

_ORDERS = np.array([*permutations(range(3))])


def reordered(records: MeterRecords, assignment: Assignment, solution: Solution) -> Assignment:
    """With the likeliest orders."""
    if not (groups := _groups(assignment, solution)):
        return assignment
    solution = _even(solution, groups)
    # The meter whose readings stand in each one's column.
    place = np.arange(len(assignment.bus))
    # The surest goes first, or its neighbours would follow a wrong one.
    while (gains := _log_odds(records, assignment, solution, groups, place)).max() > 1:
        group, order = np.unravel_index(gains.argmax(), gains.shape)
        place[groups[group]] = place[groups[group][:, _ORDERS[order]]]
    return assignment._replace(phase=assignment.phase[place.argsort()])


def in_order(
    records: MeterRecords, assignment: Assignment, solution: Solution
) -> Float[np.ndarray, " meters"]:
    """The probability that each meter has not another phase together with other sites; one unless checked."""
    groups = _groups(assignment, solution) if "phases" in records.check else []
    groups = [sites for sites in groups if len(sites) > 1]
    meters, against = np.arange(len(assignment.bus)), np.zeros(len(assignment.bus))
    log_odds = _log_odds(records, assignment, _even(solution, groups), groups, meters) if groups else ()
    for sites, own in zip(groups, log_odds, strict=True):
        against[sites] += np.exp(np.minimum(own, 100)) @ (np.arange(3) != _ORDERS)
    return 1 / (1 + against)


def _even(solution: Solution, groups: list[Int[np.ndarray, "sites 3"]]) -> Solution:
    """With the same parameters for the three meters of each site, so that they favour no order."""
    fitted, columns = solution.problem.parameters, solution.pool.column[np.vstack(groups)]
    own: dict[str, Any] = {name: np.array(getattr(fitted.factors, name)) for name in BY_CUSTOMER}
    for values in own.values():
        values[columns] = values[columns].mean(axis=1, keepdims=True)
    return solution.at(np.asarray(fitted._replace(factors=fitted.factors._replace(**own)).vector()))


def _log_odds(
    records: MeterRecords,
    assignment: Assignment,
    solution: Solution,
    groups: list[Int[np.ndarray, "sites 3"]],
    place: Int[np.ndarray, " meters"],
) -> Float[np.ndarray, "groups orders"]:
    """Those of each further change of order, once each column has the readings of the meter in `place`."""
    column, wrong, precision = solution.pool.column, records.shares(assignment)[0], solution.precision[1:]
    voltage, residuals = (
        np.asarray(solution.problem.window.columns.voltage[1:]),
        solution.residuals[1:].copy(),
    )
    residuals[:, column[: len(place)]] += voltage[:, column[place]] - voltage[:, column[: len(place)]]
    slopes, rows = precision @ residuals, []
    for sites in groups:
        own, others = column[sites.ravel()], place[sites[:, _ORDERS].swapaxes(0, 1)]
        readings = voltage[:, column[others.reshape(len(_ORDERS), -1)]].swapaxes(0, 1)
        changes = readings - readings[0]
        costs = changes * (slopes[:, own] + precision[:, own[:, None], own] @ changes / 2)
        filed = (records.filed.phase[others] == assignment.phase[sites]).all(axis=2)
        prior = np.log(np.where(filed, 1 - wrong, wrong / 5)).sum(axis=1)
        rows.append(prior - prior[0] - costs.sum(axis=(1, 2, 3)) / solution.temperature)
    return np.array(rows)


def _groups(assignment: Assignment, solution: Solution) -> list[Int[np.ndarray, "sites 3"]]:
    """A site is a bus with just three meters, on different connections of one kind."""
    if not solution.pool.size:
        return []
    pool, phase = solution.pool, assignment.phase
    usable = solution.study.metered & ~assignment.aside & pool.alone[: len(phase)]
    meters = (np.flatnonzero(usable & (assignment.bus == bus)) for bus in np.unique(assignment.bus))
    kinds = ["a", "b", "c"], ["ab", "bc", "ca"]
    sites = np.array([one[phase[one].argsort()] for one in meters if sorted(phase[one]) in kinds], dtype=int)
    sites = sites.reshape(-1, 3)
    beyond = solution.graph.holds(pool.layout.customers.bus[pool.column[sites[:, 0]]])
    chosen = {tuple(row) for row in np.vstack([beyond, np.eye(len(sites), dtype=bool)]).tolist() if any(row)}
    return [sites[np.array(row)] for row in sorted(chosen)]
