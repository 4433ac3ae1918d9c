"""The fit of one tree, and the likelihood as a quadratic in the meters' response around that fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from jaxtopo.constants import TreeConstants
from jaxtopo.inference.growth.tree import LEAST_OHM, Tree
from jaxtopo.likelihoods.tree import Moments, Parameters, TreeLikelihood, coupling, spreads
from jaxtopo.solvers.quasi_newton import quasi_newton
from jaxtopo.support.arrays import padded, padded_size
from jaxtopo.support.programs import stored

_LEAST_SIZE = 32
# The nats that a fit may leave, for each meter.
_TOLERANCE = 0.002
# The solver takes no step much above one, which is then this many standard errors.
_STRIDE = 10.0
# About how much a line's ratios change the response, against its length.
_NEUTRAL = 0.7


class Quadratic(NamedTuple):
    """A change C of the response costs ⟨gradient, C⟩ + ½ ⟨C, precision C currents + mixed Cᵀ mixed⟩.

    That is the expected curvature. `scatter` and `leftover` are the residuals' sums with themselves and with
    the active currents.
    """

    gradient: Float[np.ndarray, "meters meters"]
    precision: Float[np.ndarray, "meters meters"]
    currents: Float[np.ndarray, "meters meters"]
    mixed: Float[np.ndarray, "meters meters"]
    scatter: Float[np.ndarray, "meters meters"]
    leftover: Float[np.ndarray, "inputs meters"]


@dataclass(frozen=True, eq=False)
class Fit:
    """A tree with its parameters. The tree has the lines' own, which count where the two differ.

    Attributes:
        cost: The negative log-likelihood, and infinite before any fit.
        prior: The parameters' cost.
    """

    moments: Moments
    phase: Int[np.ndarray, " meters"]
    constants: TreeConstants
    tree: Tree
    parameters: Parameters
    quadratic: Quadratic
    cost: float = np.inf
    prior: float = 0.0

    @cached_property
    def coupling(self) -> Float[np.ndarray, "3 3 nodes"]:
        """The drop on the first phase by the active current on the second, for an ohm of each line."""
        found = coupling(self.parameters._replace(cable=self.tree.cable), self.constants)[..., 0]
        return np.moveaxis(found, 0, -1)

    @cached_property
    def members(self) -> Float[np.ndarray, "3 nodes meters"]:
        """The meters of each phase that each line feeds."""
        return 1.0 * self.tree.beyond * (self.phase == np.arange(3)[:, None, None])

    @cached_property
    def information(self) -> Float[np.ndarray, "nodes nodes"]:
        """Fisher's, of the lines' ohms."""
        fed, own = self.members, self.coupling
        precision, currents, mixed = (gram(fed, one, fed) for one in self.quadratic[1:4])
        first = np.einsum("pqe,pref->qref", own, precision), np.einsum("rsf,qsef->qref", own, currents)
        second = np.einsum("pqe,psef->qsef", own, mixed), np.einsum("rsf,rqfe->qsef", own, mixed)
        return sum(np.einsum("abef,abef->ef", *pair) for pair in (first, second))  # type: ignore[return-value]

    @cached_property
    def covariance(self) -> Float[np.ndarray, "nodes nodes"]:
        """That of the ohms, at a temperature of one."""
        vague = np.eye(len(self.tree.ohm)) / self.constants.service_ohm**2
        return np.asarray(cho_solve(cho_factor(self.information + vague), np.eye(len(vague))))

    @cached_property
    def dispersion(self) -> float:
        """How many times more the residuals' products stray from the model than they should by chance."""
        count, meters, quadratic = float(self.moments.count), self.tree.meters, self.quadratic
        excess = quadratic.precision @ quadratic.scatter - count * np.eye(meters)
        strayed, expected = np.vdot(excess, excess.T) / (2 * count), meters * (meters + 1) / 2
        if len(quadratic.leftover):
            values, vectors = np.linalg.eigh(self.moments.inputs[:meters, :meters])
            kept = values > 1e-6 * values.max()
            white = (vectors[:, kept] / np.sqrt(values[kept])).T @ quadratic.leftover[:meters]
            strayed, expected = strayed + np.vdot(white @ quadratic.precision, white), expected + white.size
        return float(strayed / expected)

    @property
    def temperature(self) -> float:
        """What divides the cost, the model's own error included."""
        return self.constants.temperature * (max(self.dispersion, 1) if self.cost < np.inf else 1)


def gram(
    left: Float[np.ndarray, "3 some meters"],
    matrix: Float[np.ndarray, "meters meters"],
    right: Float[np.ndarray, "3 others meters"],
) -> Float[np.ndarray, "3 3 some others"]:
    """Every product of a row of `left`, the matrix and a row of `right`."""
    return np.asarray((left @ matrix)[:, None] @ right.swapaxes(1, 2)[None])


def fitted(start: Fit, steps: int) -> Fit:
    """The best parameters for the tree of `start`, within so many steps of L-BFGS."""
    tree, constants = start.tree, start.constants
    meters, forks = tree.meters, len(tree.ohm) - tree.meters
    size = padded_size(max(meters, _LEAST_SIZE))

    def square(matrix: np.ndarray) -> np.ndarray:
        return padded(padded(matrix, size), size, 1)

    services = np.maximum(tree.ohm[:meters], LEAST_OHM)
    own = {"ohm": tree.ohm[meters:], "cable": tree.cable[meters:]}
    first = start.parameters._replace(**own, service=np.log(services / constants.service_ohm))
    shared = tree.shared[:meters, :meters].copy()
    np.fill_diagonal(shared, tree.parent[:meters])
    likelihood = TreeLikelihood(
        _padded_moments(start.moments, size),
        square(1.0 * tree.above[meters:, meters:]),
        square(shared - meters),
        padded(start.phase, size),
        jax.tree.map(np.asarray, constants),
    )
    wide = {key: padded(one, size) for key, one in first._asdict().items() if key not in ("ratios", "levels")}
    found, (cost, prior), quadratic = jax.device_get(
        _fit(
            likelihood,
            first._replace(**wide),
            _scales(start, services, size),
            np.array(start.temperature),
            np.array(steps),
        )
    )
    cut = {key: getattr(found, key)[: forks if key in own else meters] for key in wide}
    parameters, rows = found._replace(**cut), min(meters, len(start.moments.inputs))
    ohm = np.append(constants.service_ohm * np.exp(parameters.service), parameters.ohm)
    tree = replace(tree, ohm=ohm, cable=np.vstack([np.zeros((meters, 3)), parameters.cable]))
    parts = [one[:meters, :meters] for one in quadratic[:-1]]
    quadratic = Quadratic._make([*parts, quadratic.leftover[:rows, :meters]])
    return Fit(start.moments, start.phase, constants, tree, parameters, quadratic, float(cost), float(prior))


def _padded_moments(moments: Moments, size: int) -> Moments:
    meters = len(moments.present)
    kinds = len(moments.inputs) // meters

    def wider(matrix: np.ndarray, rows: int, columns: int) -> np.ndarray:
        blocks = padded(padded(matrix.reshape(rows, meters, columns, meters), size, 1), size, 3)
        return np.asarray(blocks.reshape(rows * size, columns * size))

    return Moments(
        np.asarray(moments.count),
        wider(moments.outputs, 1, 1),
        wider(moments.cross, kinds, 1),
        wider(moments.inputs, kinds, kinds),
        padded(moments.present, size),
        padded(moments.measured, size, 1),
        wider(moments.together, 1, 1),
        padded(moments.floor, size),
    )


class _Scales(NamedTuple):
    """Changes of variables under which the cost has a curvature of about one in every direction."""

    lines: Float[np.ndarray, "2*meters 2*meters"]
    cables: Float[np.ndarray, "meters meters"]
    patterns: Float[np.ndarray, "meters meters"]
    others: Parameters


def _scales(start: Fit, services: Float[np.ndarray, " meters"], size: int) -> _Scales:
    tree, constants, count = start.tree, start.constants, float(start.moments.count) / start.temperature
    meters, spread, information = tree.meters, spreads(constants), start.information / start.temperature

    def root(curvature: np.ndarray, at: np.ndarray, size: int) -> np.ndarray:
        found = np.zeros((size, size))
        lower = np.linalg.cholesky(curvature)
        found[np.ix_(at, at)] = solve_triangular(lower, np.eye(len(at)), lower=True).T
        return found

    forks = np.arange(len(tree.ohm) - meters)
    unit = np.append(services, np.ones(len(forks)))
    vague = np.append(np.ones(meters), np.full(len(forks), constants.service_ohm**-2))
    at = np.append(np.arange(meters), size + forks)
    share = _NEUTRAL * constants.cable_spread * tree.ohm[meters:]
    # The other curvatures are guesses, which set the first steps and not the end.
    whole = tree.ohm[meters:] @ information[meters:, meters:] @ tree.ohm[meters:]
    paths = tree.depth[tree.shared[:meters, :meters]] * (start.phase[:, None] != start.phase)
    column = (
        np.einsum("ij,ij->j", start.quadratic.precision @ paths, paths)
        * np.diag(start.quadratic.currents)
        / start.temperature
    )
    others = Parameters(
        ohm=np.zeros(()),
        cable=np.zeros(()),
        ratios=np.full(3, (_NEUTRAL**2 * whole + spread.ratios**-2) ** -0.5),
        service=np.zeros(()),
        load=padded(np.full(meters, (count / 40 + 1) ** -0.5), size),
        noise=padded(np.full(meters, (count / 10 + 1) ** -0.5), size),
        tangent=padded((column / 16 + spread.tangent**-2) ** -0.5, size),
        patterns=np.zeros(()),
        levels=(count * np.array([meters / 40, meters / 10, 0.5, 0.5, meters / 100, meters / 100]) + 1)
        ** -0.5,
    )
    return _Scales(
        root(unit[:, None] * information * unit + np.diag(vague), at, 2 * size),
        root(share[:, None] * information[meters:, meters:] * share + np.eye(len(forks)), forks, size),
        root(count * start.quadratic.precision, np.arange(meters), size),
        others,
    )


@stored
def _fit(
    likelihood: TreeLikelihood,
    start: Parameters,
    scales: _Scales,
    temperature: Float[np.ndarray, ""],
    steps: Int[np.ndarray, ""],
) -> tuple[Parameters, tuple[Array, Array], Quadratic]:
    zero, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, start))
    moments, size = likelihood.moments, len(likelihood.phase)

    def moved(point: Array) -> Parameters:
        step = unravel(point * _STRIDE)
        lines = scales.lines @ jnp.concatenate([step.service, step.ohm])
        change = jax.tree.map(jnp.multiply, scales.others, step)._replace(
            service=lines[:size],
            ohm=lines[size:],
            cable=scales.cables @ step.cable,
            patterns=scales.patterns @ step.patterns,
        )
        return jax.tree.map(jnp.add, start, change)  # type: ignore[no-any-return]

    def cost(point: Array) -> Array:
        return likelihood(parameters := moved(point)) / temperature + likelihood.prior(parameters)

    tolerance = _TOLERANCE * moments.present.sum()
    found = quasi_newton(cost, zero, zero + _STRIDE**2, steps=steps, tolerance=tolerance)
    parameters = moved(found.point)
    value, gradient = jax.value_and_grad(lambda change: likelihood(parameters, change))(
        jnp.zeros((size, size))
    )
    response, covariance = likelihood.parts(parameters)
    precision, seen = jnp.linalg.inv(covariance.whole), covariance.response @ covariance.loads
    known = moments.inputs[:size, :size] if len(moments.inputs) else 0
    currents = known + moments.count * seen.T @ precision @ seen
    mixed = jnp.sqrt(moments.count) * precision @ seen
    residuals = likelihood.scatter(response), moments.cross - moments.inputs @ response.T
    return (
        parameters,
        (value, likelihood.prior(parameters)),
        Quadratic._make([gradient, precision, currents, mixed, *residuals]),
    )
