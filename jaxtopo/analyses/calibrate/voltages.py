"""The evidence of voltages alone: a Laplace approximation of the likelihood that `verify` uses."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.analyses.calibrate.evidence import MOST_UNKNOWNS, Evidence
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.inference.posterior import temperature_for
from jaxtopo.io.meters import MeterData
from jaxtopo.likelihoods import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.likelihoods.field.fit import Fit, Memory, Plan, fit_parameters
from jaxtopo.likelihoods.field.hyperprior import prior_cost
from jaxtopo.likelihoods.field.misfit import misfit_by_bus
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.support.text import counted

_PLAN = Plan(steps=200, tolerance=0.02)
_DIFFERENCE, _LEAST_SPREAD = 1e-5, 0.3
# A nuisance whose curvature is guessed to be below this takes up nothing that a line could explain.
_IDLE = 0.3
# No nuisance is looser than this precision, though the cost may look so a little off its minimum.
_LEAST_PRECISION = 0.1


def from_voltages(grid: Grid, data: MeterData, spectrum: LoadSpectrum) -> Evidence:
    """The evidence on a grid whose lines are all closed."""
    if grid.n_lines + 2 * len(data.meters) > MOST_UNKNOWNS:
        raise InputError(
            f"{counted(grid.n_lines, 'line')} with {counted(len(data.meters), 'meter')} are too many to "
            "calibrate at once; take one feeder, or one transformer's grid, at a time"
        )
    form = FieldLikelihood if grid.n_loops else RadialFieldLikelihood
    model = form(grid, spectrum, data.readings, meters=data.meters)
    fit, _ = _fit(model, model.parameters.vector())
    fit, misfit = _fit(model, fit.point)
    point = np.asarray(fit.point)
    if not np.isfinite(slope := np.asarray(_slopes(model, fit.point))).all():
        raise InputError(
            "the readings have no finite likelihood; check the units of the impedances and loads"
        )

    like = model.parameters
    lines = np.asarray(like.like(*like.split(np.arange(len(point)))).factors.length)
    others = np.setdiff1d(np.flatnonzero(np.asarray(fit.memory.diagonal) > _IDLE), lines)
    moved, count = np.append(lines, others), len(lines)
    # Differences of the gradient: a second derivative would take longer to compile than these to run.
    hessian, prior = np.zeros((2, len(moved), len(moved)))
    for row, index in enumerate(moved):
        beside = point + _DIFFERENCE * (np.arange(len(point)) == index)
        hessian[row], prior[row] = (np.asarray(_slopes(model, beside)) - slope)[:, moved] / _DIFFERENCE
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
    temperature = float(temperature_for(model))
    return Evidence(information / temperature, score / temperature, np.asarray(misfit), [], _LEAST_SPREAD)


def _at_least(matrix: Float[np.ndarray, "n n"], least: float) -> Float[np.ndarray, "n n"]:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.maximum(values, least) @ vectors.T)


@eqx.filter_jit
def _fit(model: FieldModel, start: Float[Array, " parameters"]) -> tuple[Fit, Float[Array, " buses"]]:
    """The fit from `start` on, and the misfit at `start`."""
    closed = jnp.ones(model.circuit.n_lines)
    fit = fit_parameters(model, closed, start, _PLAN, Memory.blank(len(start)))
    assert fit.slopes is not None
    return fit, misfit_by_bus(model.at(start), closed, *fit.slopes)


@eqx.filter_jit
def _slopes(model: FieldModel, point: Float[Array, " parameters"]) -> Float[Array, "2 parameters"]:
    """The gradients of the likelihood's cost and of the prior's."""
    closed = jnp.ones(model.circuit.n_lines)
    cost = jax.grad(lambda point: model.at(point).on_topologies()(closed))(point)
    return jnp.stack([cost, jax.grad(prior_cost, 1)(model.parameters, point)])
