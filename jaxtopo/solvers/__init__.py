"""Minimizers of any function of `b` over a box, with or without a fixed sum. They know nothing of grids."""

from jaxtopo.solvers.constraints import Box, FixedSum
from jaxtopo.solvers.frank_wolfe import FrankWolfe
from jaxtopo.solvers.loop import Point, Problem, Proposal, Solver
from jaxtopo.solvers.minimize import minimize
from jaxtopo.solvers.newton import ProjectedNewton
from jaxtopo.solvers.optax_solver import OptaxSolver
from jaxtopo.solvers.projected_gradient import ProjectedGradient
from jaxtopo.solvers.solution import Solution, Status

__all__ = [
    "Box",
    "FixedSum",
    "FrankWolfe",
    "OptaxSolver",
    "Point",
    "Problem",
    "ProjectedGradient",
    "ProjectedNewton",
    "Proposal",
    "Solution",
    "Solver",
    "Status",
    "minimize",
]
