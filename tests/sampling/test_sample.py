"""Draws against enumeration."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import softmax
from scipy.stats import chisquare

import jaxtopo as jt
from tests import examples, oracles
from tests.sampling import exact
from tests.sampling.exact import IEEE37, SMALL, Rough

KEY = jax.random.key(0)


def shares(draws, rows):
    found, share = draws.distinct()
    match = (rows[:, None] == found[None]).all(axis=2)
    assert match.any(axis=0).all(), "a draw is not among the allowed topologies"
    return match @ share


@pytest.mark.parametrize(("meters", "seed"), [("noisy", 0), ("noisy", 1), ("noisy", 2), ("field", 3)])
def test_marginals_are_those_of_all_trees_of_ieee37(meters, seed):
    trees, prior = exact.topologies(IEEE37), jt.BernoulliPrior.from_grid(IEEE37)
    likelihood = exact.on_ieee37(meters, 12, seed)
    draws = jt.sample(KEY, likelihood, prior, draws=8000)
    assert len(trees) == 14_484 and draws.b.shape == (4, 8000, 40) and draws.ok
    assert_allclose(draws.probability, exact.weights(likelihood, prior, trees) @ trees, atol=0.01)
    assert draws.r_hat.max() < 1.01
    assert_allclose(draws.cost[0, :5], [(likelihood + prior)(b) for b in draws.b[0, :5]], rtol=1e-9)


@pytest.mark.parametrize("meshed", [False, True])
@pytest.mark.parametrize("grid", [SMALL, examples.AWKWARD], ids=["small", "awkward"])
def test_each_topology_is_drawn_as_often_as_it_is_likely(grid, meshed):
    rows, likelihood, prior = exact.topologies(grid, meshed), Rough(grid, 0), Rough(grid, 1)
    draws = jt.sample(KEY, likelihood, prior, grid=grid, meshed=meshed, draws=20_000)
    expected = exact.weights(likelihood, prior, rows)
    assert_allclose(draws.probability, expected @ rows, atol=0.01)
    assert_allclose(shares(draws, rows), expected, atol=0.008)


@pytest.mark.parametrize("meshed", [False, True])
def test_pinned_lines_never_move(meshed):
    chances = np.array([0.5, 1, 0.3, 0, 0.5, 0.7, 0.5, 0.5, 0.5, 0.5])
    rows, likelihood, prior = exact.topologies(SMALL, meshed), Rough(SMALL, 0), jt.BernoulliPrior(chances)
    rows = rows[(rows[:, 1] == 1) & (rows[:, 3] == 0)]
    draws = jt.sample(KEY, likelihood, prior, grid=SMALL, meshed=meshed, draws=20_000)
    assert_allclose(shares(draws, rows), exact.weights(likelihood, prior, rows), atol=0.008)


def test_pins_that_no_topology_keeps_are_not_ok():
    assert not jt.sample(KEY, Rough(SMALL, 0), jt.BernoulliPrior(np.ones(10)), grid=SMALL, draws=4).ok


def test_chains_find_the_few_topologies_that_a_prior_does_not_rule_out():
    trees = exact.topologies(IEEE37)
    allowed = trees[(trees[:, np.flatnonzero(trees[7000] == 0)[:3]] == 0).all(axis=1)]

    def few(b):
        return jnp.where((b == allowed).all(axis=1).any(), 0, jnp.inf)

    draws = jt.sample(KEY, few, grid=IEEE37)
    assert len(allowed) < 150 and draws.ok
    assert_allclose(draws.probability, allowed.mean(axis=0), atol=0.04)
    assert not jt.sample(KEY, lambda b: jnp.inf, grid=SMALL, draws=4).ok


def test_a_grid_without_loops_has_one_topology():
    draws = jt.sample(KEY, lambda b: b.sum(), grid=examples.NO_LOOPS, draws=4)
    assert (draws.b == 1).all() and draws.ok and (draws.r_hat == 1).all()


def test_the_truth_ranks_uniformly_among_the_draws():
    """Calibration by simulation: topologies from the prior, readings from the model, all in one `vmap`."""
    rng, trees, prior, runs = np.random.default_rng(0), exact.topologies(SMALL), Rough(SMALL, 2), 400
    statistics, noise = examples.statistics(SMALL), 1e-8
    truths = trees[rng.choice(len(trees), runs, p=softmax(-np.asarray(exact.costs(prior, trees))))]
    readings = [
        examples.readings(SMALL, statistics, samples=2, b=b, noise=noise, seed=seed).voltage_pu
        for seed, b in enumerate(truths)
    ]

    @jax.vmap
    def ranked(key, voltage, truth, temperature):
        likelihood = jt.DetailedLikelihood(SMALL, statistics, jt.Readings(voltage), noise_variance=noise)
        draws = jt.sample(key, likelihood, prior, chains=1, draws=36, warm_up=10, temperature=temperature)
        return jax.vmap(likelihood)(jnp.vstack([truth, draws.b[0, ::4]]))

    def uniformity(temperature):
        costs = jax.jit(ranked)(
            jax.random.split(KEY, runs), np.array(readings), truths, np.full(runs, temperature)
        )
        costs = np.asarray(costs) + 1e-6 * rng.random(costs.shape)
        return chisquare(np.bincount((costs[:, 1:] < costs[:, :1]).sum(axis=1), minlength=10)).pvalue

    assert uniformity(1.0) > 0.01
    assert uniformity(0.3) < 1e-3


def test_chains_cross_between_modes_that_no_single_move_joins():
    first, second = 1.0 * IEEE37.recorded, exact.topologies(IEEE37)[0]
    assert np.abs(first - second).sum() >= 6

    def two_wells(b):
        return jnp.minimum(300 * jnp.abs(b - first).sum(), 300 * jnp.abs(b - second).sum() + 1)

    draws = jt.sample(KEY, two_wells, grid=IEEE37, draws=4000)
    assert_allclose(shares(draws, np.array([first, second])), softmax([0, -1]), atol=0.015)


def _parity(b):
    """Walls all over: only trees an even number of exchanges from the records are allowed."""
    return 14.0 * (jnp.round((1 - b) @ IEEE37.recorded) % 2)


def test_chains_that_have_not_mixed_warn_and_a_ladder_cures_them():
    trees, likelihood = exact.topologies(IEEE37), Rough(IEEE37, 3, 0.2)

    def walls(b):
        return (
            _parity(b)
            + 14.0 * (jnp.round(b @ (np.arange(40) % 2)) % 2)
            + 14.0 * (jnp.round(b[:20].sum()) % 2)
        )

    with pytest.warns(UserWarning, match="have not mixed"):
        jt.sample(KEY, likelihood, walls, grid=IEEE37, draws=20, warm_up=0)
    with warnings.catch_warnings(action="error"):
        draws = jt.sample(KEY, likelihood, walls, grid=IEEE37, draws=20_000, ladder=(1, 3, 10))
    assert_allclose(draws.probability, exact.weights(likelihood, walls, trees) @ trees, atol=0.015)


def test_a_move_of_ones_own_may_be_biased_and_may_offer_nonsense():
    def turn_one(key, grid, b):
        """Closed lines are picked three times as often. Twice the same line is no change."""
        odds = 1 + 2 * b
        line = jax.random.choice(key, len(b), p=odds / odds.sum())
        back = (4 - odds[line]) / (odds.sum() + 4 - 2 * odds[line])
        changes = jnp.array([[line, 0, 0], [line, line, -1]])
        return jt.moves.Candidates(changes, jnp.log(back / (odds[line] / odds.sum())))

    rows, likelihood, prior = exact.topologies(SMALL, True), Rough(SMALL, 0, 0.2), Rough(SMALL, 1, 0.2)
    for moves in ([turn_one], [jt.moves.open_point, turn_one]):
        draws = jt.sample(KEY, likelihood, prior, grid=SMALL, meshed=True, moves=moves, draws=60_000)
        assert_allclose(draws.probability, exact.weights(likelihood, prior, rows) @ rows, atol=0.01)


def test_each_topology_gets_parameters_of_its_own():
    likelihood, trees = exact.Scaled.of(SMALL), exact.topologies(SMALL)
    expected = softmax(-likelihood.profile(trees))
    assert_allclose(shares(jt.sample(KEY, likelihood, grid=SMALL, draws=20_000), trees), expected, atol=0.01)
    found = jt.posterior(likelihood, grid=SMALL)
    assert_allclose(found.probability, expected @ trees, atol=0.01)
    best = np.log(((np.asarray(likelihood.readings) - found.b[None]) ** 2).mean())
    assert found.likelihood.parameters["log_variance"] == pytest.approx(best, abs=1e-3)


def test_diagnostics_are_those_of_arviz():
    arviz = pytest.importorskip("arviz")
    rng, b = np.random.default_rng(0), np.zeros((4, 1001, SMALL.n_lines))
    for draw in range(1, b.shape[1]):
        b[:, draw] = np.abs(b[:, draw - 1] - (rng.random(b[:, 0].shape) < np.linspace(0.01, 0.45, 10)))
    draws = jt.Draws(jnp.asarray(b), jnp.zeros(b.shape[:2]), jnp.array(True))
    data = draws.to_arviz(SMALL)
    assert list(arviz.summary(data).index) == [f"b[{name}]" for name in SMALL.line_names]
    assert_allclose(draws.r_hat, arviz.rhat(data, method="split")["b"], rtol=1e-9)
    assert_allclose(draws.effective_size, arviz.ess(data, method="mean")["b"], rtol=0.05)
    both = jax.jit(lambda one: jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), one).effective_size)(draws)
    assert_allclose(both[1], draws.effective_size)


def test_chains_stuck_apart_have_no_finite_r_hat():
    b = jnp.zeros((2, 10, 1)).at[0].set(1)
    assert jt.Draws(b, b[..., 0], jnp.array(True)).r_hat[0] == np.inf


def test_the_neighbours_are_all_topologies_one_change_or_exchange_away():
    for meshed in (False, True):
        rows = exact.topologies(SMALL, meshed)
        for b in rows[::7]:
            near = (np.abs(rows - b).sum(axis=1) <= 2) & (np.abs(rows.sum(axis=1) - b.sum()) <= 1)
            found = jt.moves.neighbours(SMALL, b, meshed=meshed)
            assert (found[0] == b).all() and all(oracles.is_connected(SMALL, one) for one in found)
            assert sorted(found.tolist()) == sorted(rows[near].tolist())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 1}, "draws must be a whole number of at least 4"),
        ({"chains": 2.5}, "chains must be"),
        ({"ladder": (2, 1)}, "ladder must rise from 1"),
        ({"ladder": ()}, "ladder must rise from 1"),
        ({"moves": jt.moves.open_point}, "a list of one function or more"),
        ({"moves": [lambda key, grid, b: b]}, 'the move "<lambda>" must return jt.moves.Candidates'),
        ({"grid": None}, "needs grid="),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(jt.InputError, match=message):
        jt.sample(KEY, Rough(SMALL, 0), **{"grid": SMALL} | options)


def test_draws_refuse_a_derivative():
    with pytest.raises(jt.InputError, match="no derivative"):
        jax.grad(lambda prior: jt.sample(KEY, Rough(SMALL, 0), prior, grid=SMALL).b.mean())(Rough(SMALL, 1))


@pytest.mark.parametrize("function", [lambda *given, **more: jt.sample(KEY, *given, **more), jt.log_evidence])
def test_it_lowers_for_cuda_under_vmap(function):
    likelihoods = jt.stack([exact.Scaled.of(SMALL, seed) for seed in range(2)])
    leaves, structure = jax.tree.flatten(likelihoods)
    program = jax.vmap(lambda leaves: jax.tree.leaves(function(structure.unflatten(leaves), grid=SMALL)))
    assert "lapack_" not in jax.export.export(jax.jit(program), platforms=["cuda"])(leaves).mlir_module()
