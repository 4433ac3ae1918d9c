"""`pack`: a grid, its customers and their readings as arrays; and the cost and the checks of a topology."""

import copy
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.constants import CONSTANTS, Constants
from jaxtopo.costs import Checks, Objective
from jaxtopo.likelihoods.field.customers import Layout
from jaxtopo.likelihoods.field.dense import Dense
from jaxtopo.likelihoods.field.parameters import Parameters, information, prior_cost, spreads
from jaxtopo.likelihoods.field.series import Series
from jaxtopo.likelihoods.field.sparse import Sparse
from jaxtopo.likelihoods.field.variances import Guess, Variances, guess_of, variances_of
from jaxtopo.likelihoods.field.window import Columns, Window, width_needed, window_of
from jaxtopo.support.arrays import namespace, padded, padded_size, to_jax

LADDER = (32, 64, 104, 152, 208)
"""The sizes of dense problems, in customers. Each has room for half as many more links."""

# Loops come in multiples of this.
_LOOPS = 8
# From this size on, a second program pays for streets that have several meters to a bus.
_FEW_LINKS_FROM = 104


class Problem(eqx.Module):
    """All that a search needs. A dense one has the shapes of its rung of the ladder, whatever the grid.

    Attributes:
        evaluator: One of the two ways to work out the same Gaussian.
        spread: The scale of each parameter's prior.
        information: A guess at the likelihood's curvature in each.
        bus: Each customer's bus in the grid.
        kind: Each link's `Kind`.
        rest: The state of the links that a shorter `b` leaves out.
        scale: Factors on each link's resistance and reactance.
        max_loops: The most loops that a topology may close. Any more closed links count as open.
        real: Which entries of `b` count, if zeros may pad it. The others are those of `rest`.
    """

    evaluator: Dense | Sparse
    window: Window
    guess: Guess
    parameters: Parameters
    spread: Float[Array, " parameters"]
    information: Float[Array, " parameters"]
    constants: Constants
    bus: Int[Array, " customers"]
    kind: Int[Array, " links"]
    rest: Float[Array, " links"]
    scale: Float[Array, "2 links"]
    max_loops: int = eqx.field(static=True)
    real: Bool[Array, " lines"] | None = None

    @property
    def start(self) -> Float[Array, " parameters"]:
        """Where a fit starts."""
        return to_jax(self.parameters.vector())

    @property
    def meters(self) -> int:
        """How many `check` speaks of."""
        return len(self.bus)

    @property
    def work(self) -> float:
        """About the milliseconds that a gradient takes, which sets the effort of a search."""
        if isinstance(self.evaluator, Dense):
            return (len(self.bus) / 64) ** 2.5 * (3 + self.evaluator.rows.shape[2]) / 3.5 + 0.2
        return len(self.kind) * self.evaluator.phases**2 * (self.window.columns.voltage.shape[-1] + 16) / 4000

    @property
    def constant(self) -> Float[Array, ""]:
        """What `by_topology` lacks of the tempered negative log-density."""
        return self.window.normalization() / self.constants.temperature

    def at(self, point: Float[Array, " parameters"]) -> Self:
        """The same at other parameters."""
        return eqx.tree_at(lambda old: old.parameters, self, self.parameters.like(point))

    def tempered(self, temperature: Float[Array, ""]) -> Self:
        """The same at another temperature."""
        return eqx.tree_at(lambda old: old.constants.temperature, self, temperature)

    def allowing(self, loops: int) -> Self:
        """The same for topologies that close up to that many loops."""
        changed = copy.copy(self)
        object.__setattr__(changed, "max_loops", loops)
        return changed

    def variances(self) -> Variances:
        """Everything random in the model, at its parameters."""
        return variances_of(self.guess, self.window, self.kind, self.parameters, self.constants)

    def completed(self, b: Float[Array, " lines"]) -> Float[Array, " links"]:
        """`b` with the state of all other links."""
        xp = namespace(b, self.rest, self.real)
        b = b if self.real is None else xp.where(self.real, b, xp.asarray(self.rest)[: len(b)])
        return xp.concatenate([b, self.rest[len(b) :]])

    def likelihood(self) -> Objective:
        """The negative log-likelihood at these parameters, less a constant."""
        model = self.variances(), self.window.columns, self.window.metered, self.window.counts
        cost = self.evaluator.given_parameters(self.scale, self.max_loops, *model)
        return lambda b: cost(self.completed(b))

    def by_topology(self, point: Float[Array, " parameters"]) -> Objective:
        """The tempered likelihood plus the parameters' prior, as a function of `b`."""
        likelihood, prior = self.at(point).likelihood(), self.prior(point)
        return lambda b: likelihood(b) / self.constants.temperature + prior

    def by_parameters(self, b: Float[Array, " lines"]) -> Callable[[Array], Float[Array, ""]]:
        """The same as a function of the parameters. Its minimum is the evidence against `b`."""
        cost, window = (
            self.evaluator.given_topology(self.completed(b), self.scale, self.max_loops),
            self.window,
        )

        def total(point: Float[Array, " parameters"]) -> Float[Array, ""]:
            likelihood = cost(self.at(point).variances(), window.columns, window.metered, window.counts)
            return likelihood / self.constants.temperature + self.prior(point)

        return total

    def curvature(self) -> Float[Array, " parameters"]:
        """A guess at the diagonal of that function's Hessian."""
        return self.information / self.constants.temperature + self.spread**-2

    def neutral(self, point: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
        """Without the parameters that can make one topology look like another."""
        return point * ~self.parameters.mimicking()

    def check(self, b: Float[Array, " lines"], point: Float[Array, " parameters"]) -> Checks:
        """How wrong the model is: overall, and at each customer. One gradient gives all that it takes."""
        variances, window = self.at(point).variances(), self.window
        cost = self.evaluator.given_topology(self.completed(b), self.scale, self.max_loops)

        def of(noise: Float[Array, "bands customers"], columns: Columns) -> Float[Array, ""]:
            return cost(variances._replace(noise=noise), columns, window.metered, window.counts)

        by_noise, weighted = jax.tree.map(
            lambda part: part[1:], jax.grad(of, (0, 1))(variances.noise, window.columns)
        )
        counts, meters = window.counts[1:], window.metered.sum()

        # The whitened scatter W is Wishart if the model is right, and then E‖W - nI‖² = n m (m + 1).
        given, slopes = (
            jnp.concatenate(
                [part.reshape(len(part), -1, part.shape[-1]) for part in jax.tree.leaves(one)], axis=1
            )
            for one in (window.columns, weighted)
        )
        gram = given[1:].mT @ slopes
        excess = (
            jnp.sum(gram * gram.mT)
            - 2 * counts @ jnp.trace(gram, axis1=1, axis2=2)
            + meters * counts @ counts
        )
        dispersion = excess / (counts.sum() * meters * (meters + 1))

        # A meter is left out and predicted: by the model from all others, and by the mean of its like.
        squares = (weighted.voltage**2).sum(axis=-1)
        used = window.metered[None] & (counts > 0)[:, None]
        precision = jnp.where(used, 2 * by_noise + squares, 1) / jnp.maximum(counts, 1)[:, None]
        weight = 1 / window.typical[1:]
        ratio = weight @ (squares / precision**2) / ((weight * counts) @ (window.apart + window.noise)[1:])
        limit = jnp.log(self.constants.misfit_ratio) + 2 * jnp.sqrt(self.constants.temperature / counts.sum())
        return Checks(dispersion, jnp.log(jnp.maximum(ratio, 1)) / limit)

    def prior(self, point: Float[Array, " parameters"]) -> Float[Array, ""]:
        """The cost of these parameters."""
        return prior_cost(self.parameters.like(point / self.spread), self.constants.tails)


def rung(layout: Layout) -> int | None:
    """The least size of `LADDER` that holds `layout`, if any. Chords have room of their own."""
    links = layout.network.on_tree.sum()
    return next(
        (size for size in LADDER if len(layout.customers.bus) <= size and 2 * links <= 3 * size), None
    )


def pack(
    layout: Layout,
    series: Series,
    size: int | None,
    *,
    max_loops: int = 0,
    spare: int = 0,
    roomy: bool = False,
    constants: Constants = CONSTANTS,
) -> Problem:
    """A dense problem of that `size`, with room for `spare` more loops; or with None, a sparse one.

    A `roomy` one keeps all its rung's links, however few it needs.
    """
    network, count = layout.network, size or len(layout.customers.bus)
    customers, demand = layout.customers, layout.demand
    grouped = padded(np.bincount(customers.premises)[customers.premises] > 1, count)
    customers = jax.tree.map(lambda part: padded(part, count), customers)
    demand = jax.tree.map(lambda part: padded(part, count, part.ndim - 1), demand)
    series, rest = series.widened(count), 1.0 * network.recorded

    evaluator: Dense | Sparse
    if size is None:
        evaluator, width = Sparse.of(network, customers), width_needed(series)
        # Inside a trace the length is fixed already, and padding would only cost time.
        width = padded_size(width) if namespace(series) is np else width
    else:
        used = len(network.graph.chords)
        loops = _LOOPS * -(-max(used + spare, 1) // _LOOPS)
        few = not roomy and size >= _FEW_LINKS_FROM and 2 * network.on_tree.sum() <= size
        evaluator = Dense.of(network, customers, (1 if few else 3) * size // 2 + loops, loops)
        width, links = size * (1 if width_needed(series) <= size else 3), len(evaluator.impedance)
        rest = np.concatenate([rest, np.ones(links - len(rest) - loops + used), np.zeros(loops - used)])
    window = window_of(series, width, constants)
    first, kind = Parameters.initial(count, len(rest)), padded(network.kind, len(rest))
    arrays = {
        "evaluator": evaluator,
        "window": window,
        "guess": guess_of(demand, window, grouped, customers.unknown_phase),
        "parameters": first,
        "spread": spreads(first, kind, padded(network.spread, len(rest)), constants),
        "information": information(first, np.asarray(window.counts)),
        "constants": constants,
        "bus": network.bus[customers.bus],
        "kind": kind,
        "rest": rest,
        "scale": np.ones((2, len(rest))),
    }
    return Problem(
        **jax.tree.map(lambda part: to_jax(namespace(part).asarray(part)), arrays), max_loops=max_loops
    )
