"""Learn a feeder's switching habits through the solver, and score that prior on fresh, noisy cases."""

from operator import itemgetter

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, ArrayLike, Float

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import blank
from experiments._scoring import blind_cases, line_scores
from jaxtopo.costs import Objective

# The settings were chosen with 82 in place of FRESH_SEED.
HABIT_SEED, PAST_SEED, FRESH_SEED = 80, 81, 83
SAMPLES = 12
BATCH, STEPS = 16, 40
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))
GRID = jt.feeder("ieee37")


class Habit(jt.Cost):
    """Each line is drawn toward its usual state, with a weight of its own."""

    usual: Float[Array, " lines"]
    log_weight: Float[Array, " lines"]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return jnp.exp(self.log_weight) @ (b - self.usual) ** 2


@jax.jit
def heaviest_tree(weights: ArrayLike) -> Float[Array, " lines"]:
    return jt.round_to_tree(GRID, weights)


def habitual_topologies(seed: int, runs: int) -> Float[Array, "runs lines"]:
    """Operators who would sooner open some lines than others, but do not always."""
    reluctance = np.random.default_rng(HABIT_SEED).normal(0, 2, GRID.n_lines)
    whim = np.random.default_rng(seed).normal(size=(runs, GRID.n_lines))
    return jax.vmap(heaviest_tree)(reluctance + whim)


def relax(case: jt.Case, prior: Objective) -> Float[Array, " lines"]:
    cost = jt.DetailedLikelihood(
        GRID, case.load_statistics, case.readings, noise_variance=case.noise_variance
    )
    solver, constraint = jt.ProjectedGradient(tolerance=1e-2), jt.FixedSum(GRID.n_radial, 1.0 * ~GRID.on_loop)
    return jt.minimize(cost + prior, np.full(GRID.n_lines, 0.5), solver, constraint, max_evaluations=100).b


def graded(run: tuple[jt.Case, Float[Array, " lines"]], prior: Habit) -> tuple[Float[Array, ""], Habit]:
    case, truth = run
    loss, gradient = jax.value_and_grad(lambda prior: jnp.sum((relax(case, prior) - truth) ** 2))(prior)
    # Near a jump between two local minima the derivative is huge, and one case would swamp its batch.
    return loss, optax.projections.projection_l2_ball(gradient, 3.0)


def train(past: jt.Case, truth: Float[np.ndarray, "runs lines"], steps: int) -> tuple[Habit, list[float]]:
    prior = Habit(jnp.full(GRID.n_lines, 0.5, float), jnp.ones(GRID.n_lines))
    state, rng, losses = OPTIMIZER.init(prior), np.random.default_rng(PAST_SEED), []
    grade = jt.batched(graded)
    for _ in range(steps):
        chosen = rng.choice(len(truth), min(BATCH, len(truth)), replace=False)
        loss, gradients = grade(jax.tree.map(itemgetter(chosen), (past, truth)), prior)
        updates, state = OPTIMIZER.update(jax.tree.map(lambda g: np.mean(g, axis=0), gradients), state)
        prior = jax.device_get(eqx.apply_updates(prior, updates))
        losses.append(float(loss.mean()))
    return prior, losses


def main(experiment: Experiment) -> None:
    runs = experiment.size(200, quick=4)
    (past, past_truth), (fresh, truth) = (
        blind_cases(
            seed,
            GRID,
            runs=runs,
            samples=SAMPLES,
            topologies=habitual_topologies(seed, runs),
            meters="noisy",
            households=experiment.households,
        )
        for seed in (PAST_SEED, FRESH_SEED)
    )
    learned, losses = train(past, past_truth, experiment.size(STEPS, quick=2))

    often_closed = (past_truth.sum(axis=0) + 0.5) / (runs + 1)
    estimate = jt.batched(lambda case, prior: heaviest_tree(relax(case, prior)))
    found = {
        "flat prior": estimate(fresh, Habit(learned.usual, jnp.full(GRID.n_lines, -np.inf, float))),
        "learned prior": estimate(fresh, learned),
        "no readings": heaviest_tree(often_closed),
    }
    if not experiment.quick:
        found["counted prior"] = estimate(fresh, jt.BernoulliPrior(often_closed))
    table = pd.DataFrame({"estimator": name} | line_scores(b, truth) for name, b in found.items())
    experiment.table(table)

    figure, (training, scoring) = blank(2)
    training.plot(losses, marker="")
    training.set(xlabel="Adam step", ylabel="Loss on past cases", ylim=(0, None))
    spread = [table.line_error_rate - table.low, table.high - table.line_error_rate]
    scoring.barh(table.estimator, table.mean_line_errors, xerr=GRID.n_lines * np.array(spread))
    scoring.set(xlabel="Line errors per fresh run")
    experiment.figure(figure, pd.DataFrame({"step": range(len(losses)), "loss": losses}), "training")


if __name__ == "__main__":
    run(main)
