"""The Gaussian cost by dense algebra: cubic in the meters, but quick to compile and, for a few, to run.

Concrete arrays are worked on in NumPy, so that looking into a fitted model compiles nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Columns
from jaxtopo.measurements.bands import Values
from jaxtopo.physics.linear import Kind, LinearGrid
from jaxtopo.physics.response import linked
from jaxtopo.physics.trees import open_lightest_lines
from jaxtopo.support.arrays import namespace, padded, padded_size

# A transformer that passes no zero sequence leaves a loop's current undetermined.
_RIDGE = 1e-12

Probes: TypeAlias = Complex[np.ndarray, "probes links phases"] | None


class Response(NamedTuple):
    """How some readers, of which the customers come first, answer all that is random.

    Attributes:
        active: To each customer's p, with the q that follows it and the drop on its own service line.
        reactive: To its q.
        together: To a voltage in series with a link, on all phases.
        apart: To one on a single phase of a source or a regulator, in magnitude or in angle.
    """

    active: Float[Values, "readers customers"]
    reactive: Float[Values, "readers customers"]
    together: Float[Values, "readers links"]
    apart: Float[Values, "readers moving entries"]

    def drop(self, power: Float[Values, "*batch 2 customers width"]) -> Float[Values, "*batch readers width"]:
        """The drop that these powers make."""
        wide = (None,) * (power.ndim - 3)
        return self.active[wide] @ power[..., 0, :, :] + self.reactive[wide] @ power[..., 1, :, :]


class Tree(NamedTuple):
    """`Dense.rows` on another tree: of the customers, of any probes, and around the loops of the `chords`."""

    rows: Complex[Values, "rows links phases"]
    impedance: Complex[Values, "links phases phases"]
    chords: Int[Values, " loops"]


class Dense(eqx.Module):
    """The paths of the reference tree as matrices, padded with links and loops that change nothing.

    Attributes:
        loops: The fundamental loops.
        rows: How a voltage in series with each link shows at each customer.
        around: The same around each loop.
        impedance: As in `LinearGrid`.
        moving: The regulators, the sources and what is upstream of those, and then the last link.
        premises: One where a customer, by row, belongs to some premises. None in one phase.
    """

    loops: Float[Array, "loops links"]
    rows: Complex[Array, "customers links phases"]
    around: Complex[Array, "loops phases links phases"]
    impedance: Complex[Array, "links 3 phases phases"]
    moving: Int[Array, " moving"]
    premises: Float[Array, "customers customers"] | None

    @classmethod
    def of(cls, network: LinearGrid, customers: Customers, links: int, loops: int) -> "Dense":
        """In so many links and loops. A loop that only pads is one of the last links."""
        graph, phases, paths = network.graph, network.phases, network.paths
        around, cycles = np.zeros((loops, phases, links, phases), complex), np.zeros((loops, links))
        for loop, chord in enumerate(graph.chords):
            around[loop] = padded(network.through(chord, paths) - paths[network.ends[chord, 0]], links, 1)
            cycles[loop] = padded(graph.loops[:, loop], links)
        impedance = padded(network.impedance, links)
        for loop in range(len(graph.chords), loops):
            link = links - loops + loop
            cycles[loop, link], around[loop, :, link], impedance[link, 0] = 1, *2 * [np.eye(phases)]
        moving = np.flatnonzero(np.isin(network.kind, [Kind.REGULATOR, Kind.SOURCE, Kind.UPSTREAM]))
        moving = np.append(moving, np.full(max(padded_size(len(moving)), 8) - len(moving), links - 1))
        rows = reader_rows(network, customers.bus, customers.weights, links)
        premises = np.eye(len(rows))[customers.premises] if phases > 1 else None
        arrays: list[Values] = [cycles, rows, around, impedance, moving, premises]
        return cls(*arrays)

    def tree(
        self, b: Float[Values, " links"], scale: Float[Array, "2 links"], loops: int, probes: Probes
    ) -> Tree:
        """The heaviest tree of `b`, with the `loops` heaviest other links."""
        xp, (_, links, phases) = namespace(self, b, scale), self.rows.shape
        opened = xp.asarray(open_lightest_lines(self.loops, b).open)
        rows = self.rows if probes is None else xp.concatenate([self.rows, probes])
        readers, around = len(rows), self.around.reshape(-1, links, phases)

        # Currents around the loops cancel those in the open links.
        pivot = around[:, opened].reshape(len(around), -1)
        normal = pivot.conj().T @ pivot + _RIDGE * xp.eye(len(pivot))
        around = xp.linalg.solve(normal, pivot.conj().T) @ around.reshape(len(around), -1)
        rows = rows.reshape(readers, -1) - rows[:, opened].reshape(readers, -1) @ around
        closing = xp.argsort(-b[opened], stable=True)[:loops]
        chords = opened[closing]
        rows = xp.concatenate(
            [rows, around.reshape(len(opened), phases, -1)[closing].reshape(-1, links * phases)]
        )
        rows = rows.reshape(-1, links, phases)

        weak = (self.loops != 0).any(axis=0) & (opened[:, None] != np.arange(links)[None]).all(axis=0)
        sizes = padded(scale, 3) + np.eye(3)[:, 2:]
        impedance = (self.impedance * (sizes / xp.where(weak, linked(b), 1)[None]).T[..., None, None]).sum(
            axis=1
        )
        return Tree(rows, impedance, chords)

    def response(
        self, b: Float[Values, " links"], scale: Float[Array, "2 links"], loops: int, probes: Probes = None
    ) -> Callable[[Variances], Response]:
        """That under `tree`, at any parameters."""
        xp, (count, links, phases) = namespace(self, b, scale), self.rows.shape
        rows, impedance, chords = self.tree(b, scale, loops, probes)
        readers = len(rows) - len(chords) * phases
        drops = (rows[..., None] * impedance[None]).sum(axis=2)
        drops = xp.concatenate([drops.real, drops.imag], axis=2)
        injecting = xp.concatenate([rows[:count], rows[readers:]])
        flows = xp.concatenate([injecting, 1j * injecting])
        flows = xp.concatenate([flows.real, flows.imag], axis=2).reshape(len(flows), -1)
        series = xp.concatenate([rows.sum(axis=2), rows[:, self.moving].reshape(len(rows), -1)], axis=1)

        def at(variances: Variances) -> Response:
            xp = namespace(drops, variances)
            both = (drops * variances.stretch[None, :, None]).reshape(len(drops), -1) @ flows.T
            (r, x), voltages = xp.split(both, 2, axis=1), series[:readers]
            if loops:
                # The equation of a link that closes a loop is multiplied by its b, which may be zero.
                into, out = r[:readers, count:] + 1j * x[:readers, count:], r[readers:] + 1j * x[readers:]
                strength = xp.repeat(b[chords], phases)[:, None]
                own = impedance[chords] * variances.stretch[chords, None, None]
                own = (own[:, :, None] * np.eye(loops)[:, None, :, None]).reshape(len(out), -1)
                right = strength * xp.concatenate([out[:, :count], series[readers:]], axis=1)
                taken = into @ xp.linalg.solve(strength * out[:, count:] + (1 - strength) * own, right)
                r, x = (
                    r[:readers, :count] - taken[:, :count].real,
                    x[:readers, :count] - taken[:, :count].imag,
                )
                voltages = voltages - taken[:, count:]
            active = r + x * variances.ratio[None] + np.eye(readers, count) * variances.service[None]
            apart = voltages[:, links:].reshape(readers, -1, phases)
            return Response(
                active, x, voltages[:, :links].real, xp.concatenate([apart.real, apart.imag], axis=2)
            )

        return at

    def covariance(
        self, response: Response, variances: Variances
    ) -> Float[Values, "bands readers customers"]:
        """That of every reader with every customer, without the meters' noise."""
        count, (left, sizes, whole) = len(self.rows), self._sources(response, variances)
        # The other links have a voltage in series only in the first band, the mean.
        still = (self.moving[:, None] != np.arange(len(self.impedance))[None]).all(axis=0)
        fixed = _scatter(response.together[None], variances.drop[:1, :, 1] * still[None], count)
        own = _scatter(left[None], sizes, count) + _scatter(whole, np.ones((1, whole.shape[-1])), count)
        return own + padded(fixed, len(sizes))

    def loadings(
        self, response: Response, variances: Variances
    ) -> Float[np.ndarray, "bands readers sources"]:
        """A root of the covariance of all readers, but for the first band."""
        left, sizes, whole = self._sources(response, variances)
        return np.concatenate([left * np.sqrt(sizes)[:, None], whole], axis=-1)

    def _sources(self, response: Response, variances: Variances) -> tuple[Values, Values, Values]:
        """The readers' answers to independent sources with their variances, and to those of variance one."""
        xp = namespace(response, variances)
        parts = [(response.active, variances.active), (response.reactive, variances.reactive)]
        parts.append((response.together[:, self.moving], variances.drop[:, self.moving, 1]))
        factors = [response.drop(xp.moveaxis(variances.shared, 1, -1))]
        if self.premises is not None:
            each = xp.repeat(variances.drop[:, self.moving, 0], response.apart.shape[-1], axis=1)
            parts.append((response.apart.reshape(len(response.apart), -1), each))
            factors.append((response.active[None] * variances.premises[:, None]) @ self.premises[None])
        left, sizes = (xp.concatenate(side, axis=-1) for side in zip(*parts, strict=True))
        return left, sizes, xp.concatenate(factors, axis=-1)

    def given_topology(
        self, b: Float[Array, " links"], scale: Float[Array, "2 links"], loops: int
    ) -> Callable[[Variances, Columns, Bool[Array, " customers"], Float[Array, " bands"]], Float[Array, ""]]:
        """½ Σ (count · log|Σ| + yᵀΣ⁻¹y), with the work done that no parameter changes."""
        respond = self.response(b, scale, loops)

        def cost(variances: Variances, columns: Columns, metered: Array, counts: Array) -> Float[Array, ""]:
            response = respond(variances)
            signal = self.covariance(response, variances) * jnp.outer(metered, metered)[None]
            noise = jnp.where(metered[None], variances.noise, 1)[:, None] * jnp.eye(len(metered))[None]
            voltage = columns.voltage + (0 if columns.power is None else response.drop(columns.power))
            voltage = voltage.at[0, :, :1].add(response.drop(variances.expected[..., None]))
            return _gaussian(signal + noise, voltage * metered[None, :, None], counts)

        return cost

    def given_parameters(
        self, scale: Float[Array, "2 links"], loops: int, *rest: Values
    ) -> Callable[[Float[Array, " links"]], Float[Array, ""]]:
        """The same as a function of `b`."""
        return lambda b: self.given_topology(b, scale, loops)(*rest)


def reader_rows(
    network: LinearGrid,
    bus: Int[np.ndarray, " readers"],
    weights: Complex[np.ndarray, "readers phases"],
    links: int,
) -> Complex[np.ndarray, "readers links phases"]:
    """`Dense.rows` for any places."""
    return np.asarray(padded((weights[..., None, None] * network.paths[bus]).sum(axis=1), links, 1))


def _scatter(
    answers: Float[Values, "#bands readers sources"], sizes: Float[Values, "#bands sources"], count: int
) -> Float[Values, "bands readers count"]:
    """The covariance that independent sources make, of all readers with the first so many."""
    if namespace(answers, sizes) is np or answers.shape[1] > count:
        return _times_transposed(answers * sizes[:, None], answers[:, :count])
    return _symmetric_scatter(answers, sizes)


def _times_transposed(
    left: Float[Values, "bands m k"], right: Float[Values, "#bands n k"]
) -> Float[Values, "bands m n"]:
    if len(right) > 1:
        return left @ right.mT
    return (left.reshape(-1, left.shape[-1]) @ right[0].T).reshape(*left.shape[:2], -1)


@jax.custom_jvp
def _symmetric_scatter(
    answers: Float[Array, "#bands n k"], sizes: Float[Array, "#bands k"]
) -> Float[Array, "bands n n"]:
    return _times_transposed(answers * sizes[:, None], answers)


@_symmetric_scatter.defjvp
def _symmetric_scatter_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By symmetry, one product does for two."""
    (answers, sizes), (by_answers, by_sizes) = primals, tangents
    half = _times_transposed(by_answers * sizes[:, None] + answers * by_sizes[:, None] / 2, answers)
    return _symmetric_scatter(answers, sizes), half + half.mT


@jax.custom_jvp
def _gaussian(
    covariance: Float[Array, "bands n n"],
    columns: Float[Array, "bands n width"],
    counts: Float[Array, " bands"],
) -> Float[Array, ""]:
    lower = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    white = jax.scipy.linalg.solve_triangular(lower, columns, lower=True)
    return counts @ jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1) + 0.5 * jnp.sum(white**2)


@_gaussian.defjvp
def _gaussian_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The closed form takes a third of the time of differentiating the factorization."""
    covariance, columns, counts = primals
    lower = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    identity = jnp.broadcast_to(jnp.eye(lower.shape[1]), lower.shape)
    root = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    precision, halves = root.mT @ root, jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
    weighted = precision @ columns
    slopes = 0.5 * (counts[:, None, None] * precision - weighted @ weighted.mT), weighted, halves
    change = sum(jnp.sum(slope * tangent) for slope, tangent in zip(slopes, tangents, strict=True))
    return counts @ halves + 0.5 * jnp.sum(weighted * columns), jnp.asarray(change)
