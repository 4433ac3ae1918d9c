"""The evidence of voltages alone: a Laplace approximation of the likelihood that `verify` uses."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.analyses.calibrate.evidence import MOST_UNKNOWNS, Evidence
from jaxtopo.constants import CONSTANTS
from jaxtopo.costs import Checks
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.io.meters import MeterData
from jaxtopo.likelihoods import FieldLikelihood
from jaxtopo.likelihoods.field.problem import Problem
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.support.arrays import to_jax
from jaxtopo.support.programs import stored
from jaxtopo.support.text import counted

_DIFFERENCE, _LEAST_SPREAD = 1e-5, 0.3
# A nuisance that the fit has moved by less than this is no part of the model.
_IDLE = 1e-12
# No nuisance is looser than this precision, though the cost may look so a little off its minimum.
_LEAST_PRECISION = 0.1


def from_voltages(grid: Grid, data: MeterData, spectrum: LoadSpectrum) -> Evidence:
    """The evidence on a grid whose lines are all closed."""
    if grid.n_lines + 2 * len(data.meters) > MOST_UNKNOWNS:
        raise InputError(
            f"{counted(grid.n_lines, 'line')} with {counted(len(data.meters), 'meter')} are too many to "
            "calibrate at once; take one feeder, or one transformer's grid, at a time"
        )
    closed = to_jax(np.ones(grid.n_lines))
    likelihood = FieldLikelihood(grid, spectrum, data.readings, meters=data.meters).fit(closed)
    model = likelihood.posed()
    point, checks = np.asarray(model.start), _checks(model, closed)
    if not np.isfinite(slope := np.asarray(_slopes(model, closed, model.start))).all():
        raise InputError(
            "the readings have no finite likelihood; check the units of the impedances and loads"
        )

    lines = np.asarray(model.parameters.like(np.arange(len(point))).factors.length)[: grid.n_lines]
    others = np.setdiff1d(np.flatnonzero(np.abs(point) > _IDLE), lines)
    moved, count = np.append(lines, others), len(lines)
    # Differences of the gradient: a second derivative would take longer to compile than these to run.
    hessian, prior = np.zeros((2, len(moved), len(moved)))
    for row, index in enumerate(moved):
        beside = point + _DIFFERENCE * (np.arange(len(point)) == index)
        hessian[row], prior[row] = (np.asarray(_slopes(model, closed, to_jax(beside))) - slope)[
            :, moved
        ] / _DIFFERENCE
    hessian = (hessian + hessian.T) / 2
    loose = _at_least(hessian[count:, count:] + prior[count:, count:], _LEAST_PRECISION)
    taken = hessian[:count, count:] @ np.linalg.solve(loose, hessian[count:, :count])
    information = _at_least(hessian[:count, :count] - taken, 0)
    # At the minimum, the likelihood pulls as hard as the prior of the fit does.
    score = information @ point[lines] + slope[1, lines]
    # A factor on all lines is one on all loads. Only the priors tell those apart, so it is integrated out.
    common = information.sum(axis=1)
    share = common / (common.sum() + 1e-9)
    information, score = information - np.outer(share, common), score - share * score.sum()
    dispersion, misfit = (
        max(float(checks.dispersion), 1) ** CONSTANTS.widening,
        np.asarray(likelihood.by_bus(checks.misfit)),
    )
    return Evidence(information / dispersion, score / dispersion, misfit, [], _LEAST_SPREAD)


def _at_least(matrix: Float[np.ndarray, "n n"], least: float) -> Float[np.ndarray, "n n"]:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, least) @ vectors.T)


@stored
def _checks(model: Problem, b: Float[Array, " lines"]) -> Checks:
    return model.check(b, model.start)


@stored
def _slopes(
    model: Problem, b: Float[Array, " lines"], point: Float[Array, " parameters"]
) -> Float[Array, "2 parameters"]:
    """The gradients of the tempered likelihood's cost and of the prior's."""
    whole, prior = jax.grad(model.by_parameters(b))(point), jax.grad(model.prior)(point)
    return jnp.stack([whole - prior, prior])
