"""The prior on the topology: each line's own odds, and that records are seldom wrong in many places."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.analyses.common.posing import PartOf, Study
from jaxtopo.costs import Cost
from jaxtopo.grid import Grid
from jaxtopo.physics.linear import Kind, LinearGrid
from jaxtopo.support.arrays import padded, to_jax

SPARES = 8
"""The lines that the records may lack, for which every problem has room."""

# A spare stands for any line between two neighbourhoods of about this many buses.
_NEIGHBOURHOOD = 3


class RecordsPrior(Cost):
    """A cost of the state of all links.

    Attributes:
        counted: The links that the records call closed, and not for want of a record.
        by_moved: What having opened so many recorded lines costs besides. It shares the odds of that number
            among all topologies that have it, however many those are.
        own: The user's prior, which replaces that.
    """

    log_odds_open: Float[Array, " links"]
    recorded: Float[Array, " links"]
    counted: Float[Array, " links"]
    by_moved: Float[Array, " loops+1"]
    loop_cost: Float[Array, ""]
    own: PartOf | None = eqx.field(default=None)

    def __call__(self, b: Float[Array, " links"]) -> Float[Array, ""]:
        moved = self.by_moved[jnp.round(self.counted @ (1 - b)).astype(int).clip(max=len(self.by_moved) - 1)]
        loops = self.loop_cost * jnp.abs(jnp.sum(b - self.recorded))
        return self.log_odds_open @ b + moved + loops + (0 if self.own is None else self.own(b))


def odds_open(grid: Grid) -> Float[np.ndarray, " lines"]:
    """Each line's own odds of being open."""
    return np.asarray(1 / grid.line_values("prior") - 1)


def chances(study: Study, network: LinearGrid) -> Float[np.ndarray, " links"]:
    """Each link's own probability of being closed. Of lines that were joined, at most one is open."""
    constants, buses = study.constants, len({meter.bus for meter in study.meters})
    # The odds of a first move are shared among the loops, and a spare has none of that share.
    odds = (
        constants.missing_line
        * min(2 * (_NEIGHBOURHOOD / buses) ** 2, 1 / SPARES)
        * max(study.grid.n_loops, 1)
    )
    joined = np.bincount(network.link + 1, odds_open(study.grid), 1 + len(network.line))[1:]
    return np.where(network.kind == Kind.SPARE, odds / (1 + odds), 1 / (1 + joined))


def records_prior(
    study: Study, network: LinearGrid, recorded: Float[np.ndarray, " padded"], loops: int
) -> RecordsPrior:
    """That over the links of `network`, padded as `recorded` is, and with room for so many loops."""
    grid, closed = study.grid, chances(study, network)
    doubtful, by_moved, own = closed < 1, np.zeros(loops + 1), None
    stated = np.append(grid.line_values("stated"), 1)[network.line]
    if study.prior is not None:
        lines = padded(network.line + 1, len(recorded)) - 1
        own = PartOf(study.prior, to_jax(np.ones(grid.n_lines)), to_jax(lines))
    else:
        # By the matrix-tree theorem, the trees with k moves weigh the k-th symmetric polynomial of these.
        usual = (
            np.where((grid.switch | ~grid.recorded)[network.line], 1, 1 / 9)
            * doubtful
            * network.on_tree
            * stated
        )
        graph = network.graph
        cycles = graph.loops[:, (doubtful & (network.line >= 0))[graph.chords]]
        sizes = np.linalg.eigvalsh(cycles.T * usual @ cycles)
        weights = np.atleast_1d(np.poly(-sizes[sizes > 1e-9]))
        costs = np.log(weights) - np.append(
            0, np.log(study.constants.moves / np.arange(1, len(weights))).cumsum()
        )
        by_moved = costs[np.minimum(np.arange(loops + 1), len(costs) - 1)]
    log_odds = np.log(np.where(doubtful, 1 / closed - 1, 1))
    counted = recorded * (1 - padded(1 - stated, len(recorded)))
    arrays = padded(log_odds, len(recorded)), recorded, counted, by_moved, -np.log(study.constants.loop_odds)
    log_odds_open, closed_links, counted_links, moved, loop_cost = map(to_jax, arrays)
    return RecordsPrior(log_odds_open, closed_links, counted_links, moved, loop_cost, own)
