"""Where the readings cannot tell on which line a loop is open, the records decide."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxtopo.costs import Objective
from jaxtopo.grid.graph import energized
from jaxtopo.inference.posterior import Posterior, temperature_for
from jaxtopo.inference.rounds import tempered

# Odds up to this are within the error of the model, which ignores, for one, where an open cable is charged.
_TIE = 3.0


def nearest_to_records(found: Posterior, prior: Objective | None) -> Bool[np.ndarray, " lines"]:
    """`found.b`, with each open point back in its recorded place if that is all but as probable."""
    grid, closed = found.likelihood.evidence.grid, np.asarray(found.b) > 0
    cost = tempered(found.likelihood, prior, temperature_for(found.likelihood))
    moved = np.asarray(found.undetermined) & (closed != grid.recorded)
    for back, away in itertools.product(np.flatnonzero(moved & closed), np.flatnonzero(moved & ~closed)):
        trial = closed.copy()
        trial[[back, away]] = False, True
        exchange = closed[back] and not closed[away] and energized(grid.source, grid.ends[trial]).all()
        if exchange and cost(jnp.asarray(trial, float)) - cost(jnp.asarray(closed, float)) < math.log(_TIE):
            closed = trial
    return closed
