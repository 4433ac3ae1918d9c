"""The likelihood of one transformer's readings, given a tree whose lines have unknown impedances.

Each column of voltage drops, in volts, is Gaussian: y = A i + L u + sources + shared patterns + noise, for
the metered currents i and the unmetered ones u. An entry of A is the impedance that two meters' paths share.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxtopo.constants import CONSTANTS, TreeConstants
from jaxtopo.likelihoods.field.parameters import hyperbolic
from jaxtopo.measurements.bands import Values
from jaxtopo.support.arrays import namespace

PATTERNS = 1
"""Of voltages that move together for a cause outside the model, such as the sun."""

TURN = np.exp(2j * np.pi / 3 * (np.arange(3)[:, None] - np.arange(3))) * (1 - np.eye(3))
"""How the current of the column's phase, in the neutral, stands to the voltage of the row's."""

# First guesses at variances: the share of a load that lies unmetered beside a metered one; the volts of
# noise, and of the source on all phases and on each; the odds that a load is on all its phases; the share
# that is reactive and stray.
_LEVELS = np.array([0.02, 0.001, 0.01, 0.001, 1.0, 0.01])


class Parameters(NamedTuple):
    """All but `ohm` and `patterns` are zero at the first guess.

    Attributes:
        ohm: Of each fork's line: the volts that an ampere on one phase drops there, at the usual kvar.
        cable: How far each of those lines is from the network's `ratios`, in spreads.
        ratios: A line's own reactance, and its neutral's resistance and reactance, over `ohm`; less the
            usual.
        service: The logarithm of each meter's own line.
        load: That of the variance of its unmetered current; likewise `noise`.
        tangent: Its kvar per kW, less the usual.
        levels: The logarithms of factors on `_LEVELS`.
    """

    ohm: Float[Values, " forks"]
    cable: Float[Values, "forks 3"]
    ratios: Float[Values, " 3"]
    service: Float[Values, " meters"]
    load: Float[Values, " meters"]
    noise: Float[Values, " meters"]
    tangent: Float[Values, " meters"]
    patterns: Float[Values, "meters patterns"]
    levels: Float[Values, " 6"]


class Moments(NamedTuple):
    """Sums over the columns.

    The inputs are none, the active currents, or those and the unusual reactive ones.

    Attributes:
        present: Which meters are no padding.
        measured: Which have an active current among the inputs, and which a reactive one.
        together: Which pairs are phases of one meter.
        floor: The variance that is known to be noise.
    """

    count: Float[Values, ""]
    outputs: Float[Values, "meters meters"]
    cross: Float[Values, "inputs meters"]
    inputs: Float[Values, "inputs inputs"]
    present: Bool[Values, " meters"]
    measured: Bool[Values, "2 meters"]
    together: Bool[Values, "meters meters"]
    floor: Float[Values, " meters"]


class Covariance(NamedTuple):
    """That of the residuals, with the response to the unmetered currents and their own covariance."""

    whole: Float[Array, "meters meters"]
    response: Float[Array, "meters meters"]
    loads: Float[Array, "meters meters"]


def ratios(parameters: Parameters, constants: TreeConstants) -> Float[Values, "forks 3"]:
    """Each line's own reactance, and its neutral's resistance and reactance, over its `ohm`."""
    usual = [constants.reactance, constants.neutral, constants.neutral * constants.reactance]
    return (namespace(constants).stack(usual) + parameters.ratios)[
        None
    ] + constants.cable_spread * parameters.cable


def coupling(parameters: Parameters, constants: TreeConstants) -> Float[Values, "forks 3 3 2"]:
    """For an ohm of each line, the drop on the row's phase by the column's active and reactive current."""
    xp, (own, resistance, reactance) = namespace(parameters, constants), ratios(parameters, constants).T
    resistance, reactance, own = (part[:, None, None] for part in (resistance, reactance, own))
    real, imaginary = TURN.real[None], TURN.imag[None]
    turned = resistance * imaginary + reactance * real
    active = np.eye(3)[None] + resistance * real - reactance * imaginary + constants.tangent * turned
    return xp.stack([active, own * np.eye(3)[None] + turned], axis=-1)


class TreeLikelihood(eqx.Module):
    """The cost of `Parameters`.

    Attributes:
        above: Which forks lie on the way from each to the source, itself included.
        shared: For two meters the last fork of both, and for one its own fork.
    """

    moments: Moments
    above: Float[Values, "forks forks"]
    shared: Int[Values, "meters meters"]
    phase: Int[Values, " meters"]
    constants: TreeConstants

    def __call__(self, parameters: Parameters, change: Float[Array, "meters meters"] | float = 0.0) -> Array:
        """The negative log-likelihood, with `change` added to the response to active currents."""
        response, covariance = self.parts(parameters, change)
        return _gaussian(covariance.whole, self.scatter(response), self.moments.count)

    def prior(self, parameters: Parameters) -> Array:
        """Normal near the first guess and linear far from it."""
        standardized = jax.tree.map(jnp.divide, parameters, spreads(self.constants))
        return jnp.sum(hyperbolic(ravel_pytree(standardized)[0], CONSTANTS.tails))

    def parts(
        self, parameters: Parameters, change: Float[Array, "meters meters"] | float = 0.0
    ) -> tuple[Float[Array, "meters inputs"], Covariance]:
        """The response to the inputs, and the covariance of what that leaves."""
        moments, constants, count = self.moments, self.constants, len(self.phase)
        lines = parameters.ohm[:, None] * coupling(parameters, constants)[:, 0].reshape(-1, 6)
        turn = (self.phase[None] - self.phase[:, None]) % 3
        paths = (self.above @ lines).reshape(-1, 2)[3 * self.shared + turn]
        pairs, (has_p, has_q) = jnp.outer(moments.present, moments.present), moments.measured
        active, reactive = (paths[..., 0] + change) * pairs, paths[..., 1] * pairs
        service = constants.service_ohm * jnp.exp(parameters.service) * moments.present
        active += reactive * jnp.where(has_q, 0, parameters.tangent)[None]
        response = jnp.hstack([active + jnp.diag(service), reactive])[:, : len(moments.inputs)]

        # What a meter's kW lack is drawn by neighbours, and so passes its own line by.
        hidden = active + jnp.diag(jnp.where(has_p, 0, service))
        beside, noise, source, by_phase, share, wander = _LEVELS * jnp.exp(parameters.levels)
        size = constants.load_amperes * jnp.exp(parameters.load / 2) * jnp.where(has_p, beside**0.5, 1)
        loads = jnp.outer(size, size) * (jnp.eye(count) + share / (1 + share) * moments.together)
        sources = source + by_phase * (turn == 0)
        own = jnp.where(moments.present, moments.floor + noise * jnp.exp(parameters.noise), 1)
        common = pairs * (sources + parameters.patterns @ parameters.patterns.T)
        # Without kvar, the reactive current strays from its share of the active.
        drawn = size**2 + (jnp.diag(moments.inputs)[:count] / moments.count if len(moments.inputs) else 0)
        common += (reactive * jnp.where(has_q, 0, wander * drawn)[None]) @ reactive.T
        return response, Covariance(hidden @ loads @ hidden.T + common + jnp.diag(own), hidden, loads)

    def scatter(self, response: Float[Array, "meters inputs"]) -> Float[Array, "meters meters"]:
        """That of the residuals."""
        moments = self.moments
        explained = response @ (moments.cross - moments.inputs @ response.T / 2)
        return moments.outputs - explained - explained.T


def spreads(constants: TreeConstants) -> Parameters:
    """The scale of each part's prior. Those of `ohm` and `patterns` only keep them finite."""
    return Parameters(
        ohm=1.0,
        cable=1.0,
        ratios=constants.ratio_spread,
        service=constants.service_spread,
        load=constants.load_spread,
        noise=constants.noise_spread,
        tangent=constants.tangent_spread,
        patterns=10.0,
        levels=2.5,
    )


@jax.custom_jvp
def _gaussian(covariance: Float[Array, "n n"], scatter: Float[Array, "n n"], count: Array) -> Array:
    return _with_gradients(covariance, scatter, count)[0]


@_gaussian.defjvp
def _gaussian_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """In closed form, which takes a third of the work of differentiating the factorization."""
    value, gradients = _with_gradients(*primals)
    return value, jnp.array([jnp.vdot(*pair) for pair in zip(gradients, tangents, strict=True)]).sum()


def _with_gradients(covariance: Array, scatter: Array, count: Array) -> tuple[Array, tuple[Array, ...]]:
    root = jnp.linalg.cholesky(covariance)
    whitening = solve_triangular(root, jnp.eye(len(root)), lower=True)
    precision, half_log = whitening.T @ whitening, jnp.log(jnp.diag(root)).sum()
    by_covariance = (count * precision - precision @ scatter @ precision) / 2
    return count * half_log + jnp.vdot(precision, scatter) / 2, (by_covariance, precision / 2, half_log)
