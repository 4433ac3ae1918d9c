"""The searches of one `verify`, which share their priors and their compiled programs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit

from jaxtopo.costs import Cost, Objective
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph, on_closed_loop
from jaxtopo.inference.posterior import Posterior, effort_of, search_and_weigh, space_of, temperature_for
from jaxtopo.inference.rounds import Effort
from jaxtopo.inference.search import Space
from jaxtopo.inference.starts import default_starts
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.priors import BernoulliPrior, LastStatePrior
from jaxtopo.support.arrays import to_jax

LARGE_GRID = 400
"""In buses."""

_LONG_WINDOW, _QUICK_STEPS = 500, 2
# The prior cost of each loop more, or fewer, than the records have: odds of about 400 to 1.
_LOOP_COST = 6.0
# Among exact ties the search should meet the recorded state first. This is too weak to matter otherwise.
_TIE_BREAK = 0.4995
# In expected line errors.
_RUGGED = 1.5
# The least weight of a second opinion, however much worse its best topology.
_LEAST_SAY = 0.2
# With metered power, each customer's factors mimic the impedance upstream, and favour the topology that they
# were fitted to by ten nats a reading. Where no rival can have a fit, each reading adds this temperature.
_UNFITTED = 4.0


class PartOf(Cost):
    """A cost of all lines, as one of some of them. The others stay at `rest`."""

    whole: Objective
    rest: Float[Array, " all_lines"]
    lines: Int[Array, " lines"]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return self.whole(jnp.asarray(self.rest).at[self.lines].set(b))


class _OwnOdds(Cost):
    """A `BernoulliPrior` whose pins are leaves, so that other pins compile nothing."""

    log_odds_open: Float[Array, " lines"]
    pins: tuple[Float[Array, " lines"], Float[Array, " lines"]]

    @classmethod
    def of(cls, probability: Float[np.ndarray, " lines"]) -> "_OwnOdds":
        prior = BernoulliPrior(probability)
        return cls(prior.log_odds_open, prior.bounds())

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return self.log_odds_open @ b

    def bounds(self) -> tuple[Float[Array, " lines"], Float[Array, " lines"]]:
        return self.pins


class _LoopPrior(Cost):
    recorded_count: Float[Array, ""]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return _LOOP_COST * jnp.abs(b.sum() - self.recorded_count)


class Searcher:
    """Searches a grid under its lines' own priors, and any other.

    Attributes:
        pinned_loops: The lines that cannot open, and form a loop.
        known_loops: How many loops those close, or the records.
        starts: Those of a first search.
        with_loops: The prior of a search that may close loops.
    """

    def __init__(self, grid: Grid, likelihood: FieldModel, prior: Objective | None, rivals: int = 0) -> None:
        self.grid, self._rivals, probability = grid, rivals, grid.line_values("prior")
        self._likelihood, self._by_scales = likelihood, dict[bytes | None, Posterior]()
        self.pinned_loops = on_closed_loop(grid.source, grid.ends, probability == 1)
        self.known_loops = max(closed_loops(grid, lines) for lines in (grid.recorded, probability == 1))
        others: Cost = LastStatePrior(grid.recorded, _TIE_BREAK)
        others = others if prior is None else others + prior
        count = to_jax(np.array(1.0 * grid.n_radial + closed_loops(grid, grid.recorded)))
        self._on_trees = _OwnOdds.of(np.where(self.pinned_loops, 0.5, probability)) + others
        self.with_loops = _OwnOdds.of(probability) + others + _LoopPrior(count)

        # On a large grid a random tree is many costly moves from any good one, so it is no use as a start.
        # A long window makes each move costly too, and leaves few false optima.
        long = np.sum(likelihood.window.counts) > _LONG_WINDOW
        starts = 2 if grid.n_buses > LARGE_GRID else 4 if long else 10
        # The records go first: they are mostly right, and the first fit colours all later descents.
        self.starts = np.asarray(default_starts(jax.random.key(0), grid.recorded, likelihood, starts))
        self.starts = self.starts[[1, 0, *range(2, starts)]]

    def prior_for(self, likelihood: FieldModel) -> Cost:
        """That of the topologies which `likelihood` allows."""
        return self.with_loops if likelihood.max_loops else self._on_trees

    def effort(self, likelihood: FieldModel, *, stepwise: bool = False) -> Effort:
        """That of a full search."""
        return effort_of(likelihood, min(4 * len(self.starts), 24), stepwise=stepwise, rivals=self._rivals)

    def best_tree(self, likelihood: FieldModel) -> Posterior:
        """The posterior over trees.

        Where it leaves much in doubt and the parameters favour their topology, there are often other optima.
        A second search then goes move by move from the records, and only what both say counts as sure.
        """
        first = self.search(likelihood)
        errors = np.abs(np.asarray(first.b) - np.asarray(first.probability)).sum()
        if not first.refitted or errors < _RUGGED or self.grid.n_buses > LARGE_GRID:
            return first
        return blended(first, self.search(likelihood, stepwise=True))

    def search(
        self,
        likelihood: FieldModel,
        start: Float[Array, "*starts lines"] | None = None,
        *,
        rough: bool = False,
        quick: bool = False,
        stepwise: bool = False,
        factors: bool = True,
    ) -> Posterior:
        """From these starts, or else from the usual ones. Loops may close as far as the likelihood allows.

        A `rough` search only shows where another should start. A `quick` one hardly fits either. Both can
        do without the `factors` of single elements.
        """
        effort, temperature = self.effort(likelihood, stepwise=stepwise), temperature_for(likelihood)
        if not (rough or effort.rivals) and np.any(likelihood.window.measured):
            temperature = to_jax(np.maximum(temperature, _UNFITTED * np.sum(likelihood.window.counts)))
        if rough or quick:
            steps = _QUICK_STEPS if quick else effort.fit_steps
            effort = Effort(*(to_jax(np.array(limit)) for limit in (steps, 1, 0, 1, stepwise, factors, 1.0)))
        return search_and_weigh(*self._setting(likelihood, start), temperature, effort, self.grid.n_buses)

    def by_scales(self, start: Float[Array, " lines"] | None = None) -> Posterior:
        """A fresh, rough search without the factors of single elements, which can mimic a fault whole."""
        key = None if start is None else np.asarray(start).tobytes()
        if key not in self._by_scales:
            self._by_scales[key] = self.search(self._likelihood.unfitted(), start, rough=True, factors=False)
        return self._by_scales[key]

    def prepare(self, likelihood: FieldModel) -> bool:
        """As `Program.prepare`, for `search`."""
        limits = temperature_for(likelihood), self.effort(likelihood), self.grid.n_buses
        return search_and_weigh.prepare(*self._setting(likelihood, None), *limits)

    def _setting(
        self, likelihood: FieldModel, start: Float[Array, "*starts lines"] | None
    ) -> tuple[FieldModel, Cost, Space, Float[Array, "starts lines"]]:
        meshed, prior = likelihood.max_loops > 0, self.prior_for(likelihood)
        shape = 1 if meshed else len(self.starts), self.grid.n_lines
        starts = self.starts if start is None else np.resize(start, shape)
        return likelihood, prior, space_of(likelihood, prior, meshed=meshed), to_jax(starts)


def blended(first: Posterior, second: Posterior) -> Posterior:
    """The better of two searches, with the doubt that the other casts on it."""
    better, worse = sorted((first, second), key=lambda found: float(found.cost))
    say = max(expit(float(better.cost) - float(worse.cost)), _LEAST_SAY)
    probability = np.average([better.probability, worse.probability], axis=0, weights=[1 - say, say])
    return replace(better, probability=to_jax(probability))


def closed_loops(grid: Grid, closed: Bool[np.ndarray, " lines"]) -> int:
    """How many independent loops these lines close."""
    return int(closed[build_graph(grid.source, grid.ends, closed).chords].sum())
