"""Modules as priors, grids as data, and priors that go wrong."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtopo as jt
from tests import examples, street
from tests.sampling import exact
from tests.sampling.exact import SMALL, Rough

KEY = jax.random.key(0)
GRIDS = [SMALL, street.GRID, examples.AWKWARD, examples.NO_LOOPS]
TRACES = []


class Counted(eqx.Module):
    network: eqx.nn.MLP
    scale: jax.Array

    def __init__(self, seed, lines=SMALL.n_lines):
        self.network = eqx.nn.MLP(lines, "scalar", 4, 1, key=jax.random.key(seed))
        self.scale = jnp.array(20.0 + seed)

    def __call__(self, b):
        TRACES.append(None)
        return self.scale * self.network(b)


@pytest.fixture
def work():
    """Gives how often `Counted` was traced and anything compiled, since the last call."""
    compiled = []

    def note(event, *_, **__):
        compiled.extend([event] * ("backend_compile" in event))

    def since():
        found = len(TRACES), len(compiled)
        TRACES.clear(), compiled.clear()
        return found

    jax.monitoring.register_event_duration_secs_listener(note)
    yield since
    jax.monitoring.unregister_event_duration_listener(note)


def weighed(case, prior):
    likelihood = jt.DetailedLikelihood(SMALL, case.load_statistics, case.readings, noise_variance=1e-3)
    return jt.posterior(likelihood, prior)


@pytest.mark.usefixtures("quick_compiles")
class TestNewWeightsCompileNothing:
    @pytest.mark.parametrize(
        "function",
        [
            lambda *costs: jt.posterior(*costs, grid=SMALL).probability,
            lambda *costs: jt.sample(KEY, *costs, grid=SMALL, draws=400).b,
            lambda *costs: jt.log_evidence(*costs, grid=SMALL, draws=10),
        ],
        ids=["posterior", "sample", "log_evidence"],
    )
    def test_alone(self, function, work):
        old, new = ((Rough(SMALL, seed), Counted(seed)) for seed in range(2))
        first = function(*old)
        assert min(work()) > 0
        second = function(*new)
        assert work() == (0, 0) and not np.allclose(first, second)

    def test_in_a_batch(self, work):
        cases, priors = jt.simulate(KEY, SMALL, runs=3, samples=4), [Counted(0), Counted(1)]
        shared = jt.batched(weighed)
        ways = (
            lambda one: shared(cases, one),
            lambda one: jt.batched(eqx.Partial(weighed, prior=one))(cases),
        )
        for way in ways:
            first = way(priors[0]).probability
            work()
            second = way(priors[1]).probability
            assert work() == (0, 0) and not np.allclose(first, second)
        alone = weighed(jax.tree.map(lambda leaf: leaf[2], cases), priors[1])
        assert_allclose(second[2], alone.probability, atol=1e-9)

    def test_in_a_second_sweep(self, work):
        def swept(prior):
            methods = {
                "held": eqx.Partial(weighed, prior=prior),
                "closed over": lambda case: weighed(case, prior),
            }
            found = jt.sweep(jt.Scenario(SMALL), methods, runs=3, samples=4, keep_runs=True)
            return [one.per_run["probability"] for one in found]

        old, new = Counted(0), Counted(1)
        first = swept(old)
        work()
        second = swept(new)
        assert work() == (0, 0)
        assert_allclose(*second, atol=1e-9)
        alone = weighed(jax.jit(lambda: jt.Scenario(SMALL).case(jax.random.fold_in(KEY, 0), 4))(), new)
        assert_allclose(second[0][0], alone.probability, atol=1e-6)
        assert not np.allclose(first[0], second[0])


def test_a_batch_may_hold_a_module_for_each_run_and_give_modules_back():
    priors = [Counted(seed) for seed in range(3)]
    values, back = jt.batched(lambda prior, b: (prior(b), prior))(jt.stack(priors), np.ones(SMALL.n_lines))
    assert_allclose(values, [prior(jnp.ones(SMALL.n_lines)) for prior in priors])
    assert back.network.activation is priors[0].network.activation


def test_a_new_batch_of_a_plain_function_sees_what_it_reads_now():
    weights = [1.0]

    def scaled(row):
        return weights[0] * row

    assert jt.batched(scaled)(np.ones(1)) == 1
    weights[0] = 2.0
    assert jt.batched(scaled)(np.ones(1)) == 2


def test_a_network_is_a_prior_in_verify_and_score(tmp_path, quick_compiles):
    readings, network = street.export(30), eqx.nn.MLP(street.GRID.n_lines, "scalar", 4, 1, key=KEY)
    found = jt.verify(street.GRID, readings, prior=network).to_dict()
    assert [line["closed"] for line in found["lines"]] == street.GRID.recorded.tolist()
    with pytest.raises(jt.InputError, match='the prior "logs" returned NaN'):
        jt.verify(street.GRID, readings, prior=logs)

    (case := tmp_path / "case").mkdir()
    for name, table in zip(("buses", "lines"), jt.grid_tables(street.GRID), strict=True):
        table.to_csv(case / f"{name}.csv", index=False)
    readings.to_csv(case / "readings.csv", index=False)
    states = zip(street.GRID.line_names, street.GRID.recorded, strict=True)
    (case / "truth.csv").write_text("line,closed\n" + "".join(f"{name},{int(on)}\n" for name, on in states))
    (result,) = jt.score(tmp_path, {"network": jt.DetailedMethod(prior=network)}).results
    assert (result.cases, result.failed) == (1, 0)


def logs(b):
    """NaN for some topologies only."""
    return jnp.log(b[2] - 0.5)


def by_line(b):
    return 2 * b


@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.parametrize(
    "function",
    [
        jt.posterior,
        lambda *costs, grid: jt.sample(KEY, *costs, grid=grid, draws=400),
        lambda *costs, grid: jt.log_evidence(*costs, grid=grid, draws=10),
    ],
    ids=["posterior", "sample", "log_evidence"],
)
def test_a_bad_prior_names_itself_and_spoils_only_its_own_run(function):
    likelihood = Rough(SMALL, 0, 0.1)
    with pytest.raises(jt.InputError, match='the prior "logs" returned NaN'):
        function(likelihood, logs, grid=SMALL)
    with pytest.raises(
        jt.InputError, match=r'the prior "by_line" must return a scalar, not an array of shape \(10,\)'
    ):
        function(likelihood, by_line, grid=SMALL)
    with pytest.raises(jt.InputError, match='"MLP" must return a scalar'):
        function(likelihood, Rough(SMALL, 1) + eqx.nn.MLP(10, 1, 2, 1, key=KEY), grid=SMALL)

    def one(shift):
        found = function(likelihood, lambda b: jnp.log(b[2] + shift), grid=SMALL)
        return (found.ok, found.probability) if hasattr(found, "ok") else (jnp.isfinite(found), found)

    ok, values = jt.batched(one, batch_size=3)(np.array([1.0, -0.5, 1.0]))
    assert ok.tolist() == [True, False, True] and np.isfinite(values[::2]).all()


class OnItsGrid(jt.Cost):
    """A prior that reads any grid."""

    grid: jt.GridArrays
    weight: jax.Array

    def __call__(self, b):
        return self.weight * (self.grid.load_kw[self.grid.ends[:, 0]] / 100 * self.grid.recorded) @ b


@pytest.mark.usefixtures("quick_compiles")
@pytest.mark.parametrize("meshed", [False, True])
def test_padding_changes_no_answer_of_a_likelihood_of_ones_own(meshed):
    likelihoods = [Rough(grid, 0) for grid in GRIDS]

    @jax.jit
    @jax.vmap
    def answers(grid, likelihood):
        given, options = (likelihood, OnItsGrid(grid, jnp.array(0.5))), {"grid": grid, "meshed": meshed}
        draws = jt.sample(KEY, *given, draws=3000, **options)
        found = jt.posterior(*given, expansions=150, **options)
        return found.probability, draws.probability, jt.log_evidence(*given, **options), found.ok & draws.ok

    *probabilities, evidences, ok = answers(*jt.stack(zip(GRIDS, likelihoods, strict=True)))
    assert ok.all()
    for run, (grid, likelihood) in enumerate(zip(GRIDS, likelihoods, strict=True)):
        rows = exact.topologies(grid, meshed) if grid.n_loops else np.ones((1, grid.n_lines))
        prior = OnItsGrid(jax.tree.map(jnp.asarray, grid.arrays()), jnp.array(0.5))
        expected = np.pad(exact.weights(likelihood, prior, rows) @ rows, (0, 12 - grid.n_lines))
        for found in probabilities:
            assert_allclose(found[run], expected, atol=0.03)
        assert evidences[run] == pytest.approx(exact.log_evidence(likelihood, prior, rows), abs=0.02)


def real(grid, form=jt.RadialFieldLikelihood, **options):
    steps = 1e-3 * np.random.default_rng(0).standard_normal((13, grid.n_buses))
    return form(grid, None, jt.Readings(1 + steps), **options)


def test_vmap_and_grad_run_over_grids_with_real_readings():
    grids = GRIDS[:2]

    @jax.value_and_grad
    def loss(weight, grid, likelihood, truth):
        found = jt.posterior(likelihood, OnItsGrid(grid, weight), tolerance=1e-6)
        return jnp.sum((found.probability - truth) ** 2)

    items = [(grid, real(grid), 1.0 * grid.recorded) for grid in grids]
    together = jax.jit(jax.vmap(loss, (None, 0, 0, 0)))(0.5, *jt.stack(items))
    alone = jax.jit(loss)(0.5, *jax.tree.map(lambda leaf: leaf[0], jt.stack(items[:1])))
    assert alone[1] != 0
    assert_allclose([part[0] for part in together], alone, rtol=1e-3)


@pytest.mark.parametrize("form", [jt.RadialFieldLikelihood, jt.FieldLikelihood])
def test_padding_changes_no_density(form, quick_compiles):
    topologies = [np.minimum(grid.recorded + (form is jt.FieldLikelihood), 1.0) for grid in GRIDS[:3]]
    likelihoods, rows = jt.stack(
        (real(grid, form, size=64), b) for grid, b in zip(GRIDS, topologies, strict=False)
    )
    expected = [real(grid, form)(b) for grid, b in zip(GRIDS, topologies, strict=False)]
    assert_allclose(jax.vmap(lambda one, b: one(b))(likelihoods, rows), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (list, "at least one item"),
        (lambda: [real(SMALL), real(SMALL, size=64)], "the same size="),
        (lambda: [real(jt.feeder("ieee37"))], "the same size="),
        (lambda: [real(SMALL), real(SMALL, jt.FieldLikelihood)], "likelihood 1 cannot stack"),
        (lambda: [real(jt.feeder("ieee37"), size=32)], "size must be one of 64, 104"),
        (lambda: [(SMALL, 1.0), (SMALL,)], "item 1 differs"),
        (lambda: [np.ones(2), np.ones((2, 2))], "arrays of the shapes"),
        (lambda: ["a", "b"], "a str that differs"),
    ],
)
def test_what_cannot_stack_says_why(items, message):
    with pytest.raises(jt.InputError, match=message):
        jt.stack(items())


def test_a_whole_stack_is_not_taken_for_one_grid():
    with pytest.raises(jt.InputError, match=r"use jax\.vmap"):
        jt.posterior(jt.stack([real(SMALL), real(SMALL)]))
