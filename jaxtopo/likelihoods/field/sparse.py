"""The Gaussian cost by elimination, linear in the buses: customers, then laterals, then the core.

Patterns that all loads share are extra columns, which are integrated out at the end. So are the current in
each link that closes a loop, and a multiplier for the equation of that link.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.likelihoods.field.chords import Chords, with_loop_columns, without_loops
from jaxtopo.likelihoods.field.circuit import Circuit, Route
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Columns
from jaxtopo.measurements.bands import Values
from jaxtopo.physics.elimination import Steps, Totals, eliminate
from jaxtopo.physics.response import linked
from jaxtopo.physics.trees import open_lightest_lines
from jaxtopo.support.arrays import padded


class Core(NamedTuple):
    """What all topologies share: the core's buses with all else eliminated, and the links' sizes.

    Attributes:
        scale: The factors on the three parts of each link's impedance.
        drop: As in `Variances`, with the bands last.
    """

    rows: Float[Array, "core n bands columns"]
    totals: Totals
    scale: Float[Array, "links 3"]
    stretch: Float[Array, " links"]
    drop: Float[Array, "links 2 bands"]


class Sparse(Circuit):
    """The same costs as `Dense` gives, and each column's part in them."""

    def given_topology(
        self, b: Float[Array, " links"], scale: Float[Array, "2 links"], loops: int
    ) -> Callable[..., Float[Array, ""]]:
        """As `Dense.given_topology`."""
        return lambda *rest: self.given_parameters(scale, loops, *rest)(b)

    def given_parameters(
        self, scale: Float[Array, "2 links"], loops: int, *rest: Values
    ) -> Callable[[Float[Array, " links"]], Float[Array, ""]]:
        """As `Dense.given_parameters`, with the laterals eliminated once for all topologies."""
        *model, counts = rest
        core = self.reduced(scale, loops, *model)

        def cost(b: Float[Array, " links"]) -> Float[Array, ""]:
            log_determinant, squares = self.terms(core, b, loops)
            return 0.5 * (counts @ log_determinant + squares.sum())

        return cost

    def reduced(
        self,
        scale: Float[Array, "2 links"],
        loops: int,
        variances: Variances,
        columns: Columns,
        metered: Bool[Array, " customers"],
    ) -> Core:
        """Eliminate all that lies on no loop."""
        route = self.laterals[loops > 0]
        drop = jnp.moveaxis(variances.drop, 0, -1) * np.array([self.phases > 1, 1])[None, :, None]
        start = _customer_rows(self, variances, columns, metered, route.directions.shape[-1])
        core = Core(*start, jnp.column_stack([*scale, jnp.ones(len(drop))]), variances.stretch, drop)
        steps = _steps(route, core, jnp.arange(len(route.link)), 0 * route.link)
        rows, totals = eliminate(*start, steps, route.turns)
        return core._replace(rows=rows[self.core_buses], totals=totals)

    def terms(
        self, core: Core, b: Float[Array, " links"], loops: int
    ) -> tuple[Float[Array, " bands"], Float[Array, "bands width"]]:
        """log|Σ| and each column's yᵀΣ⁻¹y, for the heaviest tree of `b` and the `loops` next links."""
        rows, totals = core[:2]
        n, patterns = rows.shape[1], len(totals.products)
        route, tree = self.core[n == 4 * self.phases], open_lightest_lines(self.loops, b)
        # With a unit injection at every bus, a link's flow is the size of its subtree, signed by its way.
        size = (self.span[1] - self.span[0]).astype(float)
        size = size - (size[tree.open, None] * tree.loops).sum(axis=0)
        if loops:
            lines = tree.open[jax.lax.top_k(jax.lax.stop_gradient(b[tree.open]), loops)[1]]
            chords = self._chords(core, lines, b[lines])
            rows, totals = with_loop_columns(rows, totals, chords)

        # The steps of one link stay together. Open links come first, and act on the root, which is empty.
        order = jnp.argsort(jnp.abs(size[route.link]), stable=True)
        link, weakened = (
            route.link[order],
            core.stretch / jnp.where((self.loops != 0).any(axis=0), linked(b), 1),
        )
        steps = _steps(route, core._replace(stretch=weakened), order, (size[link] < 0).astype(int))
        child, parent = (jnp.where(size[link] == 0, len(rows) - 1, end) for end in steps[:2])
        scale = jnp.broadcast_to(steps.scale[:, :1], (len(link), rows.shape[2]))
        steps = steps._replace(
            child=child, parent=parent, scale=scale, drop=padded(steps.drop, rows.shape[2], 1)
        )
        log_determinant, squares, products = eliminate(rows, totals, steps, route.turns)[1]
        totals = _without_patterns(Totals(log_determinant, squares[:, n:], products[..., n:]), patterns)
        if loops:
            totals = without_loops(totals, chords)
        return totals.log_determinant, totals.squares

    def flows(self, at_buses: Float[Array, " buses"]) -> Float[Array, " links"]:
        """The sums beyond each link on the reference tree."""
        running = jnp.pad(jnp.cumsum(at_buses[self.walk]), (1, 0))
        return running[self.span[1]] - running[self.span[0]]

    def _chords(self, core: Core, links: Int[Array, " loops"], strength: Float[Array, " loops"]) -> Chords:
        """The equation of a link that closes a loop is multiplied by its b, which may be zero."""
        scale = core.scale[links] * core.stretch[links, None]
        impedance = (self.impedance[links] * scale[..., None, None]).sum(axis=1)
        drop = core.drop[links] * strength[:, None, None] ** 2
        return Chords(self.place[self.ends[:, links]], impedance, self.ratio[links], drop, strength)


def _steps(route: Route, core: Core, order: Int[Array, " steps"], ways: Int[Array, " steps"]) -> Steps:
    """A route's steps in some order."""
    link = route.link[order]
    drop, (child, parent) = core.drop[link, route.together[order]], route.ends[ways, order].T
    directions = (route.directions[ways, order] * core.scale[link, :, None, None]).sum(axis=1)
    scale = jnp.broadcast_to(core.stretch[link, None], drop.shape)
    return Steps(child, parent, directions, scale, drop, route.turn[ways, order])


def _customer_rows(
    circuit: Circuit, variances: Variances, columns: Columns, metered: Bool[Array, " customers"], n: int
) -> tuple[Float[Array, "buses n bands columns"], Totals]:
    """The rows of the buses with their customers. After A, the columns are the patterns and then the data."""
    bus, weights, premises, _ = circuit.customers
    # As vectors like x: what a meter reads, and what a unit of p with its q, and one of q alone, inject.
    p, q = jnp.hstack([weights.real, -weights.imag]), jnp.hstack([-weights.imag, -weights.real])
    voltages = n - p.shape[1]
    reading = padded(p[:, :voltages], n, 1)
    loads = jnp.pad(jnp.stack([p + variances.ratio[:, None] * q, q], axis=1), ((0, 0), (0, 0), (voltages, 0)))

    bands, count, width = columns.voltage.shape
    known = jnp.zeros((bands, 2, count, width)) if columns.power is None else columns.power
    known = known.at[0, :, :, 0].add(variances.expected)
    own = jnp.stack([variances.active, variances.reactive], axis=1)[..., None] * loads.swapaxes(0, 1)[None]
    local = padded(variances.premises[:, None, :, None], 2, 1)[..., : int(circuit.phases > 1)]
    injection = jnp.concatenate(
        [own, local, jnp.moveaxis(variances.shared, 1, -1), -known], axis=-1
    ).swapaxes(0, 2)
    latent = injection.shape[-1] - width
    seen = jnp.broadcast_to(padded(-reading, latent, 1)[:, None], (count, bands, latent))

    # A meter reads its bus, plus the drop that its own load makes, plus noise.
    service = variances.service[:, None]
    innovation = (
        jnp.concatenate([seen, columns.voltage.swapaxes(0, 1)], axis=-1)
        - service[..., None] * injection[:, 0]
    )
    variance = jnp.where(metered[:, None], variances.noise.T + service**2 * variances.active.T, 1)
    weighted = innovation * (metered[:, None] / variance)[..., None]
    rows = (loads[..., None, None] * injection[:, :, None]).sum(axis=1)
    rows -= weighted[..., :n].mT[..., None] * innovation[:, None]
    products = jnp.einsum("mbl,mbc->lbc", weighted[..., n:latent], innovation)
    totals = Totals(jnp.log(variance).sum(axis=0), (weighted * innovation).sum(axis=0), products)
    if circuit.phases > 1:
        first = weighted[..., n : n + 1] * innovation
        rows, first = (jax.ops.segment_sum(part, premises, count) for part in (rows, first))
        rows, totals = _without_premises(rows, first, totals)
    return jax.ops.segment_sum(rows, bus, len(circuit.place)), totals


def _without_premises(
    rows: Float[Array, "premises n bands columns"],
    products: Float[Array, "premises bands columns"],
    totals: Totals,
) -> tuple[Float[Array, "premises n bands fewer"], Totals]:
    """Integrate out the first column after A, which has a standard normal weight on each premises."""
    n, patterns = rows.shape[1], len(totals.products) - 1
    pivot, own = 1 + products[..., n], rows[..., n]
    coupling = jnp.concatenate([-own.mT, products[..., n + 1 :]], axis=-1)
    scaled = coupling / pivot[..., None]
    rows, squares, rest = (
        jnp.delete(part, n, axis=-1) for part in (rows, totals.squares, totals.products[1:])
    )
    return rows - own[..., None] * scaled[:, None], Totals(
        totals.log_determinant + jnp.log(pivot).sum(axis=0),
        squares - (coupling * scaled).sum(axis=0),
        rest - jnp.einsum("mbl,mbc->lbc", scaled[..., n : n + patterns], coupling),
    )


def _without_patterns(totals: Totals, patterns: int) -> Totals:
    """Integrate out the first columns, whose weights are standard normal."""
    log_determinant, squares, products = totals
    for _ in range(patterns):
        pivot, row = 1 + products[0, :, :1], products[0, :, 1:]
        log_determinant += jnp.log(pivot[:, 0])
        squares = squares[:, 1:] - row**2 / pivot
        products = products[1:, :, 1:] - products[1:, :, :1] * (row / pivot)[None]
    return Totals(log_determinant, squares, products)
