"""A switching within the window: a jump of the voltages as a move would make, and steps that bear it out."""

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float
from scipy.special import logsumexp

from jaxtopo.analyses.common.solving import Solution
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.support.arrays import padded
from jaxtopo.support.programs import stored

# A step of a tap or a source is rare, and so has this many times the usual variance.
_UPSET = 100.0
# Each step's variance, less the meters' noise, is one of these times the usual. Without that, a quiet night
# looks like a topology with shorter paths.
_LEVELS = 4.0 ** np.arange(-3, 2)
# Fewer readings than this cannot be judged, on either side.
_FEWEST = 3

_moves = stored(lambda space, b: space.moves(b))


def switching_in(solution: Solution) -> tuple[int, float]:
    """The first row after the likeliest switching to or from the best topology, and the log-odds of any."""
    series, space, constants = solution.pool.series, solution.question.space, solution.study.constants
    moves, count = jax.device_get(_moves(space, solution.found.topologies[0])), solution.problem.meters
    if len(series.voltage) < 2 * _FEWEST or not moves.allowed.any():
        return 0, -np.inf
    metered, fitted = solution.problem.window.metered, solution.variances
    steps = padded(np.diff(series.voltage, axis=0).T, count) / np.sqrt(2)
    power = (
        None if series.power is None else padded(np.moveaxis(np.diff(series.power, axis=0), 0, -1), count, 1)
    )
    # A step is a coefficient of the fastest band, calm or upset.
    by_band = ("active", "reactive", "premises", "shared", "noise", "drop")
    variances: Variances = fitted._replace(**{name: getattr(fitted, name)[[1, 1]] for name in by_band})
    variances.drop[1] *= _UPSET
    shape, noise = (constants.freedom + metered.sum()) / 2, np.sqrt(np.where(metered, variances.noise[0], 1))

    def whitened(b: Float[np.ndarray, " links"]) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The cost of each calm step, the mean drop, the factor of an upset one, and the steps."""
        response = solution.response_under(b)
        calm, upset = solution.covariance(response, variances)
        own = metered[:, None] * (steps + (0 if power is None else response.drop(power) / np.sqrt(2)))
        sizes, directions = np.linalg.eigh(calm / np.outer(noise, noise))
        sizes = 1 + _LEVELS[:, None] * (sizes - 1).clip(0)
        squares = 1 / sizes @ (directions.T @ (own / noise[:, None])) ** 2
        costs = np.log(sizes).sum(axis=1, keepdims=True) / 2 + shape * np.log1p(squares / constants.freedom)
        cost, upset = -logsumexp(-costs, axis=0), np.linalg.cholesky(upset)
        return cost, metered * response.drop(fitted.expected[..., None])[:, 0], upset, own

    usual, drop, upset, own = whitened(solution.b)
    white = scipy.linalg.solve_triangular(upset, own, lower=True)
    squares, nats = (white**2).sum(axis=0), []
    for loop, entry in np.argwhere(moves.allowed):
        b, line = solution.b.copy(), np.asarray(space.movable)[entry]
        b[moves.left_out[loop]], b[line] = 1, 1 - solution.b[line]
        cost, moved, *_ = whitened(b)
        # The jump is the change of the mean drop, times a standard normal for the load at that moment.
        shift = scipy.linalg.solve_triangular(upset, moved - drop, lower=True) / np.sqrt(2)
        size = 1 + shift @ shift
        left = squares - (shift @ white) ** 2 / size
        jump = shape * np.log((constants.freedom + squares) / (constants.freedom + left)) - np.log(size) / 2
        gained = np.cumsum(usual - cost)
        # It must also beat that neighbour's having held all along.
        jump -= max(gained[-1], 0)
        nats += [jump + gained - (usual - cost), jump + gained[-1] - gained]
    by_time = logsumexp(np.array(nats) / solution.temperature, axis=0)[_FEWEST - 1 : 1 - _FEWEST]
    odds = constants.switching / len(nats) / len(by_time)
    return int(by_time.argmax()) + _FEWEST, float(logsumexp(by_time) + np.log(odds))
