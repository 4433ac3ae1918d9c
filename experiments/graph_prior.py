"""Train a graph network as a prior on many random feeders at once, and score it on others.

The made-up operators of all these feeders like low losses. The network is never told so: it sees each grid,
and learns from the true topologies of past cases.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from matplotlib.figure import Figure
from scipy.stats import ttest_1samp

import jaxtopo as jt
from experiments._frame import Experiment, run

BUSES, SAMPLES, THRIFT = (20, 28), 12, 12.0
WIDTH, ROUNDS, STEPS, RATE, DECAY = 8, 2, 60, 0.01, 1.0
FIRST_FRESH_SEED = 10_000
FLOOR = 1e-6


class Feeders(NamedTuple):
    """One case on each of many grids."""

    grid: jt.GridArrays
    likelihood: jt.RadialFieldLikelihood
    truth: Float[Array, "feeders lines"]


def drops(grid: jt.GridArrays, b: Float[Array, " lines"]) -> Float[Array, " buses"]:
    """Roughly each bus's voltage drop at nominal load, per unit. Sources and padding have none."""
    live, ends = grid.real_buses & ~grid.source, jax.nn.one_hot(grid.ends.T, len(grid.source), dtype=float)
    incidence = (ends[0] - ends[1]) * live[None]
    conductance = b / jnp.where(grid.real_lines, grid.impedance_pu[0], 1)
    return jnp.linalg.solve(
        incidence.T @ (conductance[:, None] * incidence) + jnp.diag(1.0 * ~live), grid.load_kw / 1000
    )


class GraphNetwork(eqx.Module):
    """Buses pass messages along all candidate lines. It gives each line's log-odds of being open.

    It sees the loads, the resistances, and the grid's drops and flows with all lines closed.
    """

    embed: eqx.nn.Linear
    message: eqx.nn.MLP
    read: eqx.nn.MLP

    def __init__(self, key: PRNGKeyArray) -> None:
        keys = jax.random.split(key, 3)
        self.embed = eqx.nn.Linear(3, WIDTH, key=keys[0])
        self.message = eqx.nn.MLP(2 * WIDTH + 2, WIDTH, WIDTH, 1, jax.nn.gelu, key=keys[1])
        self.read = eqx.nn.MLP(2 * WIDTH + 2, "scalar", WIDTH, 1, jax.nn.gelu, key=keys[2])

    def __call__(self, grid: jt.GridArrays) -> Float[Array, " lines"]:
        drop, resistance = drops(grid, 1.0 * grid.real_lines), grid.impedance_pu[0]
        flow = jnp.abs(drop[grid.ends[:, 0]] - drop[grid.ends[:, 1]]) / jnp.where(
            grid.real_lines, resistance, 1
        )
        state = jax.vmap(self.embed)(jnp.column_stack([grid.source, grid.load_kw / 500, 10 * drop]))
        own = jnp.column_stack([100 * resistance, 5 * flow])

        def both_ways(network: eqx.nn.MLP, state: Float[Array, "buses width"]) -> list[Array]:
            ways = grid.ends.T, grid.ends.T[::-1]
            return [jax.vmap(network)(jnp.hstack([*state[ends], own])) for ends in ways]

        for _ in range(ROUNDS):
            for bus, sent in zip(grid.ends.T, both_ways(self.message, state), strict=True):
                state = state.at[bus].add(sent * grid.real_lines[:, None] / 2)
        return jnp.add(*both_ways(self.read, state))

    def prior(self, grid: jt.GridArrays) -> jax.tree_util.Partial:
        """The cost of a topology of that grid."""
        return jax.tree_util.Partial(jnp.vdot, self(grid))


def as_operators_like(key: PRNGKeyArray, grid: jt.GridArrays) -> Float[Array, " lines"]:
    """A tree that is `THRIFT` percent less likely for each percent more of losses."""
    draws = jt.sample(
        key, lambda b: THRIFT * jnp.log(grid.load_kw @ drops(grid, b)), grid=grid, chains=1, draws=4
    )
    return draws.b[0, -1]


def feeders(seeds: range, households: jt.Households, sizes: tuple[int, ...] = BUSES) -> Feeders:
    """An hour of installed meters on each, solved in three phases."""
    grids = [jt.random_feeder(seed, buses=sizes[seed % len(sizes)]) for seed in seeds]
    keys = jax.vmap(lambda seed: jax.random.split(jax.random.key(seed)))(np.array(seeds))
    truths = np.asarray(eqx.filter_jit(jax.vmap(as_operators_like))(keys[:, 0], jt.stack(grids)))
    cases = []
    for key, grid, truth in zip(keys[:, 1], grids, truths, strict=True):
        # Outside `jit`, feeders of one size share what is compiled.
        scenario = jt.Scenario(grid, meters="installed", households=households)
        case = scenario.case(key, SAMPLES, topology=truth[: grid.n_lines])
        assert case.converged
        likelihood = jt.RadialFieldLikelihood(grid, case.load_spectrum, case.readings, meters=case.meters)
        cases.append(Feeders(grid, likelihood, case.truth))  # type: ignore[arg-type]
    stacked: Feeders = jt.stack(cases)
    return stacked


def log_loss(probability: Float[Array, " lines"], truth: Float[Array, " lines"]) -> Float[Array, ""]:
    """As `score` has it."""
    return -jnp.log(FLOOR + (1 - FLOOR) * jnp.where(truth, probability, 1 - probability).clip(0)).sum()


def trained(past: Feeders, steps: int) -> tuple[GraphNetwork, list[float]]:
    """No prior changes the evidence. So topologies are drawn once, and each step only weighs them anew."""
    draws = jt.batched(lambda one: jt.sample(jax.random.key(0), one.likelihood, draws=100, warm_up=0))(past)

    def loss(network: GraphNetwork, grid: jt.GridArrays, draws: jt.Draws, truth: Array) -> Float[Array, ""]:
        topologies = draws.b.reshape(-1, len(truth))
        return log_loss(jt.weigh(topologies, draws.cost.ravel(), network.prior(grid)) @ topologies, truth)

    optimizer = optax.chain(optax.clip_by_global_norm(1), optax.adamw(RATE, weight_decay=DECAY))

    @eqx.filter_jit
    def step(network: GraphNetwork, state: Any, *batch: Any) -> tuple[GraphNetwork, Any, Array]:
        value, slope = eqx.filter_value_and_grad(lambda own: jax.vmap(eqx.Partial(loss, own))(*batch).mean())(
            network
        )
        updates, state = optimizer.update(slope, state, eqx.filter(network, eqx.is_array))
        return eqx.apply_updates(network, updates), state, value

    network, losses = GraphNetwork(jax.random.key(0)), []
    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(steps):
        network, state, value = step(network, state, past.grid, draws, past.truth)
        losses.append(float(value))
    return network, losses


def scored(case: Feeders, network: GraphNetwork, weight: Array) -> tuple[Array, Array]:
    """The log loss and the line errors of `posterior`, with that share of the prior."""
    prior = network.prior(case.grid)
    found = jt.posterior(case.likelihood, lambda b: weight * prior(b), tolerance=0.005)
    return log_loss(found.probability, case.truth), jnp.sum(found.b != case.truth)


def main(experiment: Experiment) -> None:
    count, sizes = experiment.size(128, quick=3), experiment.size(BUSES, quick=(12,))
    past, fresh = (
        feeders(range(first, first + count), experiment.households, sizes) for first in (0, FIRST_FRESH_SEED)
    )
    network, losses = trained(past, experiment.size(STEPS, quick=3))
    score = jt.batched(scored)
    (flat, flat_errors), (learned, errors) = (
        jax.device_get(score(fresh, network, weight)) for weight in (0.0, 1.0)
    )

    rows = []
    for measure, without, own in (("log loss", flat, learned), ("line errors", flat_errors, errors)):
        low, high = np.nan_to_num(ttest_1samp(own - without, 0).confidence_interval())
        means = {"no_prior": without.mean(), "learned": own.mean(), "difference": (own - without).mean()}
        rows.append({"measure": measure, "feeders": count} | means | {"low_95": low, "high_95": high})
    experiment.table(pd.DataFrame(rows))

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    training, scoring = figure.subplots(1, 2)
    training.plot(losses)
    training.set(title=f"Training on {count} feeders", xlabel="Step", ylabel="Mean log loss")
    scoring.axline((0, 0), slope=1, color="0.7", linewidth=1)
    scoring.scatter(flat, learned, s=12)
    scoring.set(
        title=f"{count} other feeders", xlabel="Log loss with no prior", ylabel="With the learned prior"
    )
    experiment.figure(figure, pd.DataFrame({"no_prior": flat, "learned": learned}), "feeders")


if __name__ == "__main__":
    run(main)
