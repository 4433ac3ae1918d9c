"""What holds of `verify` at any size and under any prior: its probabilities are those of one posterior."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

import jaxtopo as jt
from benchmarks.large_feeder import large_feeder
from jaxtopo.analyses.common.posing import Study
from jaxtopo.analyses.common.records import records_prior
from jaxtopo.analyses.common.solving import posed, solve
from jaxtopo.constants import CONSTANTS
from jaxtopo.physics.linear import linearized
from tests import examples, oracles, street


def doubtful(grid):
    return jt.Grid(
        grid.buses,
        [replace(line, prior=0.5 if line.switch or not line.closed else 0.9) for line in grid.lines],
    )


def test_each_number_of_moves_has_its_odds_however_many_trees_share_them():
    grid = doubtful(examples.SMALL)
    network, trees = linearized(grid, 1), oracles.topologies(grid)
    prior = records_prior(
        Study(grid, None, None, (jt.Meter("m", "a"),)), network, 1.0 * network.recorded, grid.n_loops
    )
    weights = np.exp(-jax.vmap(prior)(np.pad(trees, ((0, 0), (0, 3)), constant_values=1)))
    totals = np.bincount(((trees == 0) & grid.recorded).sum(axis=1), weights)
    np.testing.assert_allclose(totals[1:] / totals[:-1], CONSTANTS.moves / np.arange(1, len(totals)))


def noisy(rows, opened, seed, size):
    table = street.export(rows, {0: opened}, seed=seed)
    noise = size * np.random.default_rng(seed).standard_normal((rows, table.shape[1] - 1))
    return table.assign(**(table.iloc[:, 1:] + noise))


def test_stated_probabilities_come_true_and_the_alternatives_agree_with_them():
    rng, rows = np.random.default_rng(0), []
    for seed in range(40):
        opened = (
            "l9" if rng.random() < 0.6 else str(rng.choice(["l2", "l7", "l2", "l7", "l1", "l3", "l4", "l8"]))
        )
        result = jt.verify(street.GRID, noisy(24, [opened], seed, 1.5e-3), topology="radial")
        lines = result.lines.set_index("name")
        rows.append(lines.assign(truth=lines.index != opened)[street.GRID.on_loop])
        for other in result.alternatives if result.fit == "good" and not result.missing_lines else ():
            unrecorded = abs(street.GRID.n_radial - lines.probability.sum())
            assert -0.01 < 1 - lines.probability[other.opens[0]] - other.probability < unrecorded + 0.01
    every = pd.concat(rows)
    stated, wrong = (
        np.maximum(every.probability, 1 - every.probability),
        (every.probability > 0.5) != every.truth,
    )
    assert (1 - stated).sum() > 5 and wrong.sum() < 2 * (1 - stated).sum()
    assert (stated >= 0.95).mean() > 0.6 and wrong[stated >= 0.95].mean() <= 0.01


def test_the_answer_is_the_same_on_any_rung_and_by_elimination():
    grid, table = doubtful(street.GRID), noisy(24, ["l3"], 0, 1.2e-3).iloc[:, 1:]
    study = Study(
        grid,
        jt.LoadSpectrum.from_grid(grid),
        jt.Readings(table.to_numpy()),
        tuple(jt.Meter(one, one) for one in table),
    )
    study = study._replace(constants=CONSTANTS._replace(tolerance=1e-6))
    pool = posed(study, study.series())
    solutions = [solve(study, pool._replace(size=size)) for size in (32, 64, None)]
    first, *others = (one.by_line(one.found.probability) for one in solutions)
    assert (np.abs(first - 0.5) < 0.45).any()
    np.testing.assert_allclose(others, [first, first], atol=0.01)


def exported(grid, b, *, power=False):
    rng = np.random.default_rng(0)
    p = grid.bus_values("load_kw") * rng.gamma(4, 0.15, (97, grid.n_buses))
    voltage = np.abs(jt.power_flow(grid, b, p, 0.3 * p).voltage_pu) + 1e-4 * rng.standard_normal(p.shape)
    return jt.Readings(voltage, p_kw=p if power else None)


def test_on_500_buses_a_transfer_is_found_with_or_without_metered_power_and_so_is_a_missing_line():
    whole = large_feeder(500)
    grid = jt.Grid(whole.buses, whole.lines[: whole.n_radial + 3])
    tie = int(np.flatnonzero(~grid.recorded)[0])
    loop = grid.graph.loops[:, list(grid.graph.chords).index(tie)] != 0
    moved = np.isin(np.arange(grid.n_lines), [tie, np.flatnonzero(loop & grid.switch & grid.recorded)[-1]])
    for power in (False, True):
        result = jt.verify(
            grid, exported(grid, 1.0 * (grid.recorded ^ moved), power=power), switches_only=True
        )
        assert result.fit == "good" and ((result.lines.verdict == "differs") == moved).all()

    lacking = jt.Grid(grid.buses, np.delete(grid.lines, tie))
    result = jt.verify(lacking, exported(grid, 1.0 * (grid.recorded ^ moved)), switches_only=True)
    opened = result.lines.set_index("name").loc[np.array(grid.line_names)[moved & grid.recorded][0]]
    assert result.missing_lines and opened.verdict != "confirmed"
