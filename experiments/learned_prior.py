"""Learn a feeder's switching habits through the solver, and score that prior on fresh, noisy cases."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Array, Float

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._habits import FRESH_SEED, GRID, PAST_SEED, habitual_runs, heaviest_tree, train
from experiments._panels import blank
from experiments._scoring import line_scores
from jaxtopo.costs import Objective

STEPS, RATE = 40, 0.1


class Habit(jt.Cost):
    """Each line is drawn toward its usual state, with a weight of its own."""

    usual: Float[Array, " lines"]
    log_weight: Float[Array, " lines"]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return jnp.exp(self.log_weight) @ (b - self.usual) ** 2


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


def main(experiment: Experiment) -> None:
    runs = experiment.size(200, quick=4)
    past, (fresh, truth) = (
        habitual_runs(seed, runs, experiment.households) for seed in (PAST_SEED, FRESH_SEED)
    )
    start = Habit(jnp.full(GRID.n_lines, 0.5, float), jnp.ones(GRID.n_lines))
    learned, losses = train(start, jt.batched(graded), past, experiment.size(STEPS, quick=2), RATE)

    often_closed = (past[1].sum(axis=0) + 0.5) / (runs + 1)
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
