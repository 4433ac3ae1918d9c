"""Train a prior end to end through `posterior`, and score it on runs that it did not see."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._habits import BATCH, FRESH_SEED, GRID, PAST_SEED, habitual_runs, train
from experiments._scoring import line_scores

STEPS, RATE = 25, 0.3
# No probability counts as less than this, so that one sure mistake does not swamp its batch.
FLOOR = 0.01


def graded(
    run: tuple[jt.Case, Float[Array, " lines"]], prior: jt.BernoulliPrior
) -> tuple[tuple[Array, Array], jt.Cost]:
    """The log loss of the lines' probabilities and the best topology, and the gradient of that loss."""
    case, truth = run
    likelihood = jt.RadialFieldLikelihood(GRID, case.load_spectrum, case.readings)

    def loss(prior: jt.BernoulliPrior) -> tuple[Array, Array]:
        found = jt.posterior(likelihood, prior, key=case.key, tolerance=0.005)
        return -jnp.log1p(
            (FLOOR - 1) * jnp.where(truth, 1 - found.probability, found.probability)
        ).sum(), found.b

    return jax.value_and_grad(loss, has_aux=True)(prior)


def main(experiment: Experiment) -> None:
    runs, grade = experiment.size(12 * BATCH, quick=2), jt.batched(graded)
    past, fresh = (habitual_runs(seed, runs, experiment.households) for seed in (PAST_SEED, FRESH_SEED))

    def slopes(
        batch: tuple[jt.Case, np.ndarray], prior: jt.BernoulliPrior
    ) -> tuple[Array, jt.BernoulliPrior]:
        (loss, _), gradient = grade(batch, prior)
        return loss, gradient

    flat = jax.device_get(jt.BernoulliPrior(np.full(GRID.n_lines, 0.5)))
    learned, _ = train(flat, slopes, past, experiment.size(STEPS, quick=2), RATE)
    rows = []
    for name, prior in {"flat prior": flat, "learned prior": learned}.items():
        # Batches of the training's size share its compiled program.
        batches = [
            jax.tree.map(itemgetter(slice(first, first + BATCH)), fresh) for first in range(0, runs, BATCH)
        ]
        loss, b = map(np.concatenate, zip(*(grade(batch, prior)[0] for batch in batches), strict=True))
        rows.append({"estimator": name, "log_loss": loss.mean()} | line_scores(b, fresh[1]))
    experiment.table(pd.DataFrame(rows))


if __name__ == "__main__":
    run(main)
