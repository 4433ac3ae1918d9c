"""One search of a study, on a problem whose shapes many grids share; and the fitted model on the host."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxtopo.analyses.common.lockstep import searched
from jaxtopo.analyses.common.posing import PartOf, Study
from jaxtopo.analyses.common.records import SPARES, chances, odds_open, records_prior
from jaxtopo.grid.graph import Graph, build_graph
from jaxtopo.inference.exploration import CENTRES, Question
from jaxtopo.inference.posing import require_numbers
from jaxtopo.inference.search import Space
from jaxtopo.inference.weighing import Weighed
from jaxtopo.likelihoods.field.customers import layout_of
from jaxtopo.likelihoods.field.dense import Dense, Response, reader_rows
from jaxtopo.likelihoods.field.pooling import Pooled, pooled
from jaxtopo.likelihoods.field.problem import Problem, pack
from jaxtopo.likelihoods.field.series import Series
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.physics.linear import Kind, LinearGrid
from jaxtopo.support.arrays import padded, padded_size, to_jax

# The milliseconds that one gradient at each centre may take.
_WORK = 24.0
# In one phase, compiling an elimination for this grid alone pays once a gradient for every move takes longer.
_DENSE_WORK = 300.0


def closed_loops(study: Study, closed: Bool[np.ndarray, " lines"]) -> int:
    """How many loops these lines close."""
    return int(closed[build_graph(study.grid.source, study.grid.ends, closed).chords].sum())


def posed(
    study: Study,
    series: Series,
    *,
    closed: Bool[np.ndarray, " lines"] | None = None,
    focus: Bool[np.ndarray, " meters"] | None = None,
    buses: Int[np.ndarray, " some"] | None = None,
) -> Pooled:
    """As small as need be: with the lines in doubt, or in the one topology `closed`.

    The meters in `focus` and these `buses` are not pooled.
    """
    grid, layout = study.grid, layout_of(study.grid, study.loads, study.meters)
    network = layout.network
    if closed is None:
        free = (grid.on_loop & (grid.line_values("prior") < 1))[network.line] & (network.line >= 0)
    else:
        network = network.fixed(closed[network.line] | (network.line < 0))
        free = np.zeros(len(network.line), dtype=bool)
    chosen = padded(np.zeros(0, dtype=bool) if focus is None else focus, len(layout.customers.bus))
    kept = np.isin(network.bus, () if buses is None else buses)
    return pooled(layout._replace(network=network), series, free, chosen, kept)


class Prediction(NamedTuple):
    """The voltages at some places: `weights` @ the meters' residuals, less the drop of the known powers."""

    weights: Float[np.ndarray, "bands places customers"]
    response: Response


@dataclass(frozen=True, eq=False)
class Solution:
    """A search's answer, with its problem at the parameters of the best topology. All is in NumPy."""

    study: Study
    pool: Pooled
    problem: Problem
    question: Question
    found: Weighed

    @property
    def network(self) -> LinearGrid:
        """That of the problem."""
        return self.pool.layout.network

    @property
    def b(self) -> Float[np.ndarray, " links"]:
        """The best topology."""
        return np.asarray(self.problem.completed(self.found.topologies[0]))

    @property
    def closed(self) -> Bool[np.ndarray, " lines"]:
        """The best topology, among the grid's own lines."""
        return self.by_line(self.b) > 0

    @property
    def closed_links(self) -> Bool[np.ndarray, " links"]:
        """The best topology, among the network's links without the padding."""
        return self.b[: len(self.network.line)] > 0

    @cached_property
    def graph(self) -> Graph:
        """The network, with the best topology for its reference tree."""
        network = self.network
        return build_graph(np.arange(len(network.bus)) == network.root, network.ends, self.closed_links)

    @property
    def temperature(self) -> float:
        """What divides the log-likelihood, the model's own error included."""
        return float(self.study.constants.temperature * self.question.divisor(self.found.checks))

    @property
    def evidence(self) -> float:
        """The cost of the best topology and its parameters, before the model's own error divides it."""
        found, question = self.found, self.question
        return float((found.cost - question.prior(found.topologies[0])) * question.divisor(found.checks))

    def at(self, point: Float[np.ndarray, " parameters"]) -> "Solution":
        """The same topology at other parameters."""
        return replace(self, problem=self.problem.at(cast(Array, point)))

    def by_line(self, values: Float[np.ndarray, "*batch links"]) -> Float[np.ndarray, "*batch lines"]:
        """Those of the grid's lines, of which joined ones share the doubt. One for those without a link."""
        link, odds = self.network.link, odds_open(self.study.grid)
        total = np.bincount(link + 1, odds)[link + 1]
        share = np.divide(odds, total, out=np.zeros(len(odds)), where=(total > 0) & (link >= 0))
        return np.asarray(1 - share * (1 - np.asarray(values)[..., link]))

    @cached_property
    def variances(self) -> Variances:
        """As fitted."""
        return self.problem.variances()

    @cached_property
    def response(self) -> Response:
        """That of the meters, in the best topology. This and all below need a dense problem."""
        return self.response_under(self.b)

    @cached_property
    def precision(self) -> Float[np.ndarray, "bands customers customers"]:
        """The inverse of their covariance."""
        return np.linalg.inv(self.covariance(self.response, self.variances))

    @cached_property
    def residuals(self) -> Float[np.ndarray, "bands customers width"]:
        """Their columns, without the drop of the known powers."""
        whole = self.problem.window.columns.voltage + self.known(self.response)
        return np.asarray(whole * self.problem.window.metered[:, None])

    def known(self, response: Response) -> Float[np.ndarray, "bands readers width"]:
        """The drop that the metered powers make, and in the mean the expected ones."""
        voltage, power = self.problem.window.columns
        drop = np.zeros((len(voltage), len(response.active), voltage.shape[-1]))
        drop[0, :, :1] = response.drop(self.variances.expected[..., None])
        return np.asarray(drop + (0 if power is None else response.drop(power)))

    def response_under(
        self, b: Float[np.ndarray, " links"], probes: Complex[np.ndarray, "probes links phases"] | None = None
    ) -> Response:
        """That of the meters and of more readers, in any topology."""
        problem = self.problem
        return self.dense.response(b, problem.scale, problem.max_loops, probes)(self.variances)

    def covariance(self, response: Response, variances: Variances) -> Float[np.ndarray, "bands n n"]:
        """That of the meters, with their noise; the identity for customers that have none."""
        metered = self.problem.window.metered
        noise = np.where(metered, variances.noise, 1)[:, None] * np.eye(len(metered))
        return np.asarray(self.dense.covariance(response, variances) * np.outer(metered, metered) + noise)

    def prediction(
        self, bus: Int[np.ndarray, " places"], weights: Complex[np.ndarray, "places phases"]
    ) -> Prediction:
        """That of the voltage at these buses of the network, from all meters."""
        count, metered = self.problem.meters, self.problem.window.metered
        response = self.response_under(self.b, reader_rows(self.network, bus, weights, len(self.b)))
        cross = self.dense.covariance(response, self.variances)[:, count:] * metered
        return Prediction(cross @ self.precision, Response(*(part[count:] for part in response)))

    def left_out(
        self, columns: Int[np.ndarray, " some"], residuals: Float[np.ndarray, "bands customers width"]
    ) -> Float[np.ndarray, "bands some width"]:
        """What all other meters fail to predict of these."""
        rows = self.precision[:, columns]
        return np.linalg.solve(rows[:, :, columns], rows @ residuals)

    @property
    def dense(self) -> Dense:
        """The evaluator."""
        assert isinstance(self.problem.evaluator, Dense)
        return self.problem.evaluator


def solve(
    study: Study,
    pool: Pooled,
    *,
    search: bool = True,
    loops: int = 0,
    after: Solution | None = None,
    glance: bool = False,
) -> Solution:
    """Weigh the topologies of `pool`, in which up to `loops` may be closed; or without `search`, only fit it.

    It starts from the records, or where a search of the same customers on fewer links has ended. A `glance`
    keeps open what that one opened, and goes no further unless it finds something better.
    """
    network = pool.layout.network
    chords = len(network.graph.chords)
    loops = min(loops, chords) if search else chords
    room, doubtful = padded_size(max(loops, 2)), (chances(study, network) < 1) & search
    # One that goes on from another keeps that one's shapes. Grids with no loop or a few share theirs.
    spare = len(after.problem.evaluator.loops) - chords if after else max(SPARES, 2 * SPARES - chords)
    packed = partial(pack, pool.layout, pool.series, spare=spare, constants=study.constants)
    whole = problem = packed(pool.size, max_loops=room if pool.size else loops)
    if (
        pool.size
        and network.phases == 1
        and np.count_nonzero(network.graph.loops[doubtful]) * whole.work > _DENSE_WORK
    ):
        problem = packed(None, max_loops=loops)
    start = recorded = np.asarray(problem.rest)
    if after:
        start = np.append(after.b[: len(after.network.line)], recorded[len(after.network.line) :])
        problem = problem.at(to_jax(after.problem.parameters.resized(problem.parameters).vector()))

    cycles, links = problem.evaluator.loops, len(recorded)
    allowed = (start[: len(doubtful)] > 0) | (network.kind == Kind.SPARE) | (not glance)
    bounds = (np.append(bound, recorded[len(doubtful) :]) for bound in (~doubtful, allowed))
    free = np.append(np.flatnonzero(np.any(cycles, axis=0) & padded(doubtful, links)), links)
    movable = np.arange(links) if isinstance(problem.evaluator, Dense) else free
    space = Space(cycles, *map(to_jax, (movable, *bounds, np.array(loops), np.ones(links))))
    centres = np.array(1) if glance else np.clip(round(_WORK / problem.work), 2, CENTRES)
    prior = records_prior(study, network, recorded, len(cycles))
    question = Question(
        problem, prior, space, problem.constants, *map(to_jax, (np.array(study.constants.widening), centres))
    )
    found = searched(question, to_jax(start[None]))
    require_numbers(study.prior.cost if isinstance(study.prior, PartOf) else study.prior, found.spoilt)
    fitted = problem.parameters.like(found.point).resized(whole.parameters).vector()
    whole, question = jax.device_get((whole, question))
    return Solution(study, pool, whole.at(fitted), question, found)
