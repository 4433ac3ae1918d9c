"""Every public function by every floating input, forward and reverse, against central differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from tests import examples, oracles
from tests.differences import assert_true_derivatives

pytestmark = pytest.mark.usefixtures("quick_compiles")

GRID = examples.grid_of("s-a a-b b-c c-s c-d", opened=[2])
RNG = np.random.default_rng(0)
TREE, INSIDE, IMPEDANCE = 1.0 * GRID.recorded, np.array([0.9, 0.6, 0.3, 0.8, 0.7]), GRID.impedance_pu
P, Q = RNG.gamma(4, 25, (2, 13, GRID.n_buses)) * np.array([1, 0.3])[:, None, None]
R, X = oracles.sensitivities(GRID, TREE)
# Derivatives are taken by what is added to one, whose size is that of the changes.
SWING = 1e-3 * RNG.standard_normal(P.shape)
SWING[:, ~GRID.source] -= P[:, ~GRID.source] / 2000 @ R + Q[:, ~GRID.source] / 2000 @ X
CHANCES = RNG.uniform(0.2, 0.8, GRID.n_lines)
PAIRS = [("l0", "l2")]


def paper(form):
    def cost(b, swing, p, q, impedance, noise):
        extra = {"ratio": 1e6 * noise} if form is jt.SimplifiedLikelihood else {"noise_variance": noise}
        statistics = jt.LoadStatistics.from_history(p, q)
        return form(GRID, statistics, jt.Readings(1 + swing), impedance_pu=impedance, **extra)(b)

    return cost, (INSIDE, SWING, P, Q, IMPEDANCE, np.array(1e-6))


def by_variances(swing):
    case = jt.Case(
        grid=GRID,
        extra_lines=0,
        readings=jt.Readings(1 + swing),
        load_statistics=None,
        load_spectrum=None,
        noise_variance=0.0,
        key=None,
        truth=None,
        converged=True,
    )
    return jt.method("variance-tree")(case).probability


def radial(swing, impedance):
    return jt.RadialFieldLikelihood(GRID, None, jt.Readings(1 + swing), impedance_pu=impedance)


def meshed(b, swing, p, q, history, impedance, noise):
    loads, readings = jt.LoadSpectrum.from_history(history, 0.3 * history, samples=12), jt.Readings(1 + swing)
    # Some buses have no metered power, so that their history counts.
    p, q = (jnp.where(np.arange(GRID.n_buses)[None] < 2, power, jnp.nan) for power in (p, q))
    readings = jt.Readings(readings.map(lambda v: 1.01 * v).with_gaps(), p_kw=p, q_kvar=q)
    return jt.FieldLikelihood(GRID, loads, readings, noise_pu=noise, impedance_pu=impedance)(b)


def by_leaves(module, call):
    """`call` of `module`, as a function of all its floating leaves that are not zero."""
    leaves, structure = jax.tree.flatten(module)
    moved = [i for i, leaf in enumerate(leaves) if eqx.is_inexact_array(leaf) and np.any(leaf)]

    def function(*factors):
        changed = dict(zip(moved, factors, strict=True))
        return call(structure.unflatten([changed.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return function, tuple(np.asarray(leaves[i]) for i in moved)


def relaxed(solver):
    def solution(target, weights, total):
        found = jt.minimize(lambda b: weights @ (b - target) ** 4 + b @ b, INSIDE, solver, jt.FixedSum(total))
        return found.b, found.value

    return solution, (CHANCES, 5 * INSIDE, np.array(2.0))


def weighed(chances, temperature, impedance):
    statistics, readings = jt.LoadStatistics.from_history(P, Q), jt.Readings(1 + SWING)
    likelihood = jt.DetailedLikelihood(
        GRID, statistics, readings, noise_variance=1e-4, impedance_pu=impedance
    )
    found = jt.posterior(likelihood, jt.BernoulliPrior(chances), temperature=temperature)
    return found.probability, found.weights, found.cost


def weighed_after_fits(weights, temperature):
    found = jt.posterior(radial(SWING, IMPEDANCE), lambda b: weights @ b, temperature=temperature)
    return found.probability, found.weights, found.cost


def by_the_parts(chances, swing, impedance):
    trees = oracles.topologies(GRID)
    costs = jt.evidence(radial(swing, impedance), trees)
    return costs, jt.weigh(trees, costs / 20, jt.BernoulliPrior(chances))


def log_evidence(chances, temperature, impedance):
    statistics, readings = jt.LoadStatistics.from_history(P, Q), jt.Readings(1 + SWING)
    likelihood = jt.DetailedLikelihood(
        GRID, statistics, readings, noise_variance=1e-4, impedance_pu=impedance
    )
    return jt.log_evidence(likelihood, jt.BernoulliPrior(chances), temperature=temperature, draws=50)


def log_evidence_after_fits(chances, swing):
    return jt.log_evidence(radial(swing, IMPEDANCE), jt.BernoulliPrior(chances), draws=50, temperature=20.0)


def flow(solve):
    def voltages(b, p, q, source, impedance):
        found = solve(GRID, b, p, q, source_pu=source, impedance_pu=impedance, tolerance=1e-13).voltage_pu
        return found.real - source, found.imag

    return voltages, (INSIDE, P[:2], Q[:2], np.array(1.02), IMPEDANCE)


def simulated(p_kw):
    homes = jt.Households(p_kw, 120)
    cases = jt.simulate(
        jax.random.key(0), GRID, runs=1, samples=2, meters="noisy", households=homes, period_minutes=120
    )
    return cases.readings.voltage_pu


TABLE = {
    "DetailedLikelihood LoadStatistics Readings": lambda: paper(jt.DetailedLikelihood),
    "MeshedLikelihood": lambda: paper(jt.MeshedLikelihood),
    "SimplifiedLikelihood": lambda: paper(jt.SimplifiedLikelihood),
    "RadialFieldLikelihood": lambda: (lambda *inputs: radial(*inputs)(TREE), (SWING, IMPEDANCE)),
    "RadialFieldLikelihood.fit": lambda: (
        lambda *inputs: radial(*inputs).fit(TREE).parameters.factors,
        (SWING, IMPEDANCE),
    ),
    "FieldLikelihood LoadSpectrum": lambda: (
        meshed,
        (INSIDE, SWING, P, Q, P[::-1], IMPEDANCE, np.array(1e-3)),
    ),
    "BernoulliPrior": lambda: (lambda b, chances: jt.BernoulliPrior(chances)(b), (INSIDE, CHANCES)),
    "CountPrior": lambda: (lambda b, *rest: jt.CountPrior(*rest)(b), (INSIDE, np.array(4.0), np.array(0.5))),
    "InterlockPrior": lambda: (lambda b, s: jt.InterlockPrior(GRID, PAIRS, s)(b), (INSIDE, np.array(3.0))),
    "TogetherPrior": lambda: (lambda b, s: jt.TogetherPrior(GRID, PAIRS, s)(b), (INSIDE, np.array(3.0))),
    "LastStatePrior": lambda: (lambda b, *rest: jt.LastStatePrior(*rest)(b), (INSIDE, CHANCES, CHANCES / 4)),
    "Cost": lambda: by_leaves(
        sum([0.5 * jt.BernoulliPrior(CHANCES), jt.InterlockPrior(GRID, PAIRS) / 3]), lambda cost: cost(INSIDE)
    ),
    "minimize ProjectedGradient FixedSum Solution": lambda: relaxed(jt.ProjectedGradient(tolerance=1e-13)),
    "ProjectedNewton": lambda: relaxed(jt.ProjectedNewton(tolerance=1e-13)),
    "Box": lambda: (
        lambda *inputs: jt.Box(*inputs[1:]).project(inputs[0]),
        (INSIDE, np.array(0.4), np.array(0.75)),
    ),
    "posterior Posterior": lambda: (weighed, (CHANCES, np.array(1.5), IMPEDANCE)),
    "posterior.prior": lambda: (weighed_after_fits, (CHANCES, np.array(20.0))),
    "evidence.fit weigh": lambda: (by_the_parts, (CHANCES, SWING, IMPEDANCE)),
    "log_evidence": lambda: (log_evidence, (CHANCES, np.array(1.5), IMPEDANCE)),
    "log_evidence.fit": lambda: (log_evidence_after_fits, (CHANCES, SWING)),
    "stack": lambda: (lambda *parts: jt.stack(parts), (CHANCES, INSIDE[:3])),
    "method": lambda: (by_variances, (SWING,)),
    "voltage_sensitivities": lambda: (lambda b: jt.voltage_sensitivities(GRID, b, meshed=True), (INSIDE,)),
    "power_flow": lambda: flow(jt.power_flow),
    "three_phase_flow": lambda: flow(jt.three_phase_flow),
    "simulate Scenario Case Households": lambda: (simulated, (RNG.uniform(0.1, 1, (12, 3)),)),
}

WITHOUT_DERIVATIVES = {
    "their result is a topology, which no small change moves": """
        round_to_tree round_to_largest round_by_threshold round_by_sampling search random_topology
        SimplifiedMethod DetailedMethod MapMethod Estimate moves""",
    "they only hand their inputs on to a function of the table": """
        PosteriorMethod faults batched FrankWolfe OptaxSolver Solver Problem Point Proposal Likelihood""",
    "they refuse them, as their own tests show": "Tracker sample Draws",
    "they take or give Python numbers, tables, files or figures": """
        Bus Line Grid Wiring Neutral Load LoadModel Supply TapChanger Meter Meters feeder grid_tables
        read_grid read_readings read_loads MeterData LoadData inspect Inspection TableOptions
        verify Verification Network calibrate Calibration track Tracking advise Advice discover Discovery
        score Scores ScoreResult OnFiles CaseFiles plot_calibration random_feeder GridArrays
        sweep SweepResult plot_topology plot_errors check_objective start_up InputError Status""",
}


@pytest.mark.parametrize("names", TABLE)
def test_derivatives_are_those_of_central_differences(names):
    # A fit ends some 1e-5 from its optimum, which a small step would magnify.
    step, tolerance = (3e-3, 2e-2) if "fit" in names else (3e-5, 1e-6)
    assert_true_derivatives(*TABLE[names](), step=step, tolerance=tolerance)


@pytest.mark.parametrize("names", TABLE)
def test_a_trace_may_close_over_any_of_the_arguments(names):
    function, arguments = TABLE[names]()
    fixed = jax.tree.map(jnp.asarray, arguments)
    shapes = [jax.eval_shape(lambda: function(*fixed))]
    for at, own in enumerate(fixed):
        shapes.append(jax.eval_shape(lambda own, at=at: function(*fixed[:at], own, *fixed[at + 1 :]), own))
    assert shapes == [jax.eval_shape(function, *fixed)] * len(shapes)


def test_no_public_name_is_left_out():
    listed = " ".join([*TABLE, *WITHOUT_DERIVATIVES.values()]).split()
    assert {name.partition(".")[0] for name in listed} == set(jt.__all__)


def test_the_leaves_of_a_likelihood_have_true_derivatives_too():
    likelihood = radial(SWING, IMPEDANCE)
    likelihood = likelihood.at(0.1 * RNG.standard_normal(likelihood.parameters.vector().shape))
    arrays, rest = eqx.partition(likelihood, eqx.is_inexact_array)
    # The loops are whole numbers that only say which lines form one.
    change = jax.tree.map(lambda leaf: leaf * RNG.standard_normal(leaf.shape), arrays)
    change = eqx.tree_at(
        lambda old: (old.grid.loops, old.problem.evaluator.loops), change, replace_fn=np.zeros_like
    )

    def cost(step):
        return eqx.combine(jax.tree.map(lambda leaf, way: leaf + step[0] * way, arrays, change), rest)(TREE)

    slope = float(jax.jit(jax.grad(cost))(np.zeros(1))[0])
    assert slope == pytest.approx(float(cost([1e-6]) - cost([-1e-6])) / 2e-6, rel=1e-6)


def test_grad_takes_every_built_in_prior_whole():
    pinned = jt.BernoulliPrior(np.append(CHANCES[:-1], 1))
    priors = [pinned, jt.CountPrior(4), jt.InterlockPrior(GRID, PAIRS), jt.LastStatePrior(TREE)]
    slopes = jax.grad(lambda priors: sum(priors)(INSIDE))(priors)
    np.testing.assert_allclose(slopes[0].log_odds_open, INSIDE)
    assert slopes[2].strength == pytest.approx((INSIDE[0] + INSIDE[2] - 1) ** 2)
    assert (np.float64(0.5) * pinned).bounds()[0][-1] == 1


def test_derivatives_that_do_not_exist_raise():
    def path(target):
        return jt.minimize(lambda b: jnp.sum((b - target) ** 2), INSIDE, trace=True, max_evaluations=3).trace

    with pytest.raises(RuntimeError, match="no derivative"):
        jax.grad(lambda target: path(target).b.sum())(CHANCES)

    long = 1 + 1e-3 * RNG.standard_normal((200, GRID.n_buses))
    with pytest.raises(jt.InputError, match="no second derivative"):
        jax.eval_shape(
            jax.hessian(lambda gain: jt.RadialFieldLikelihood(GRID, None, jt.Readings(gain * long))(TREE)),
            1.0,
        )
