"""The paper's procedures: relax, minimize and round, with no search afterwards."""

from typing import Literal, TypeAlias, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxtopo.case import Case, Estimate
from jaxtopo.costs import Cost, Function, Objective, pinned_by
from jaxtopo.errors import unknown_name
from jaxtopo.inference.rounding import round_by_sampling, round_by_threshold, round_to_largest, round_to_tree
from jaxtopo.likelihoods import DetailedLikelihood, MeshedLikelihood, SimplifiedLikelihood
from jaxtopo.priors import BernoulliPrior
from jaxtopo.solvers import Box, FixedSum, ProjectedGradient, Solution, Status, minimize
from jaxtopo.support.arrays import namespace

Rounding: TypeAlias = Literal["auto", "tree", "largest", "sampling"]

# In units of b, because the steps are scaled by the curvature. Rounding cannot tell finer changes.
_TOLERANCE = 1e-4
_MAX_EVALUATIONS = 300


class _MaximumLikelihood(Function):
    prior: Objective | None = eqx.field(default=None, kw_only=True)
    rounding: Rounding = eqx.field(default="auto", static=True, kw_only=True)

    def __check_init__(self) -> None:
        _require_choice("rounding", self.rounding, get_args(Rounding))

    def _constraint(self, case: Case) -> FixedSum:
        return FixedSum(case.grid.closed_count(case.extra_lines), *_bounds(case, self.prior))

    def _round(self, case: Case, objective: Objective, b: Float[Array, " lines"]) -> Float[Array, " lines"]:
        if self.rounding == "sampling":
            return round_by_sampling(case.key, case.grid, b, objective, extra_lines=case.extra_lines)
        if self.rounding == "largest" or (self.rounding == "auto" and case.extra_lines):
            return round_to_largest(b, case.grid.closed_count(case.extra_lines))
        return round_to_tree(case.grid, b, extra_lines=case.extra_lines)


class SimplifiedMethod(_MaximumLikelihood):
    """The method `simplified`: minimize the convex likelihood with the number of lines fixed, and round.

    Args:
        prior: Any cost to add. If it is not convex, `Estimate.suboptimality` is no longer a bound.
        rounding: `"tree"`, `"largest"` or `"sampling"`; `"auto"` takes the first if the case is radial,
            and otherwise the second.
    """

    def __call__(self, case: Case) -> Estimate:
        case = case.single_phase()
        convex = SimplifiedLikelihood(case.grid, case.load_statistics, case.readings)
        objective = _with(convex, self.prior)
        solution = _solve(objective, _centre(case), convex, self._constraint(case))
        b = self._round(case, objective, solution.b)
        return Estimate(b, _ok(solution), solution.b, suboptimality=solution.suboptimality(objective(b)))


class DetailedMethod(_MaximumLikelihood):
    """The method `detailed`: from the convex solution, minimize the detailed or meshed likelihood, and round.

    It takes the arguments of `SimplifiedMethod`.
    """

    def __call__(self, case: Case) -> Estimate:
        case = case.single_phase()
        convex = SimplifiedLikelihood(case.grid, case.load_statistics, case.readings)
        constraint = self._constraint(case)
        warm = _solve(_with(convex, self.prior), _centre(case), convex, constraint)
        objective = _with(_detailed(case, meshed=case.extra_lines > 0), self.prior)
        solution = _solve(objective, warm.b, convex, constraint)
        return Estimate(self._round(case, objective, solution.b), _ok(solution), solution.b)


class MapMethod(Function):
    """The method `map`: minimize likelihood plus prior over the box, and threshold. It counts no lines.

    Args:
        prior: Any cost, by default `BernoulliPrior.from_grid`. If it has `bounds()`, they pin lines.
        likelihood: `"detailed"`, `"meshed"` or `"simplified"`; `"auto"` is meshed if the case is.
        start: `"warm"`, from the convex solution, or `"random"`, as in the paper.
        threshold: Lines above it are closed.
    """

    prior: Objective | None = eqx.field(default=None, kw_only=True)
    likelihood: Literal["auto", "detailed", "meshed", "simplified"] = eqx.field(
        default="auto", static=True, kw_only=True
    )
    start: Literal["warm", "random"] = eqx.field(default="warm", static=True, kw_only=True)
    threshold: float = eqx.field(default=0.25, kw_only=True)

    def __check_init__(self) -> None:
        _require_choice("likelihood", self.likelihood, ("auto", "detailed", "meshed", "simplified"))
        _require_choice("start", self.start, ("warm", "random"))

    def __call__(self, case: Case) -> Estimate:
        case = case.single_phase()
        prior = BernoulliPrior.from_grid(case.grid) if self.prior is None else self.prior
        convex = SimplifiedLikelihood(case.grid, case.load_statistics, case.readings)
        box = Box(*_bounds(case, prior))
        if self.start == "random":
            start = jax.random.uniform(case.key, (case.grid.n_lines,))
        else:
            start = _solve(convex + prior, _centre(case), convex, box).b
        meshed = self.likelihood == "meshed" or (self.likelihood == "auto" and case.extra_lines > 0)
        likelihood = convex if self.likelihood == "simplified" else _detailed(case, meshed=meshed)
        solution = _solve(likelihood + prior, start, convex, box)
        return Estimate(round_by_threshold(solution.b, self.threshold), _ok(solution), solution.b)


def _solve(objective: Objective, start: Array, convex: SimplifiedLikelihood, constraint: Box) -> Solution:
    solver = ProjectedGradient(curvature=convex.curvature(), tolerance=_TOLERANCE)
    return minimize(objective, start, solver, constraint, max_evaluations=_MAX_EVALUATIONS)


def _detailed(case: Case, *, meshed: bool) -> Cost:
    model = MeshedLikelihood if meshed else DetailedLikelihood
    return model(case.grid, case.load_statistics, case.readings, noise_variance=case.noise_variance)


def _with(likelihood: Cost, prior: Objective | None) -> Cost:
    return likelihood if prior is None else likelihood + prior


def _centre(case: Case) -> Float[Array, " lines"]:
    return jnp.full(case.grid.n_lines, 0.5)


def _bounds(case: Case, prior: Objective | None) -> tuple[ArrayLike, ArrayLike]:
    """The prior's bounds, with the lines that lie on no loop pinned, since every topology closes them."""
    lower, upper = pinned_by(prior)
    return namespace(lower).maximum(lower, np.where(case.grid.on_loop, 0.0, 1.0)), upper


def _ok(solution: Solution) -> Array:
    return solution.status < Status.NOT_FINITE


def _require_choice(kind: str, choice: str, choices: tuple[str, ...]) -> None:
    if choice not in choices:
        raise unknown_name(kind, choice, choices)
