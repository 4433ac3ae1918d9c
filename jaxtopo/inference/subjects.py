"""What the rounds need of a likelihood: its cost at some parameters, and a way to fit them."""

from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.costs import Objective
from jaxtopo.likelihoods.field.fit import Fit, Memory, Plan, fit_parameters
from jaxtopo.likelihoods.field.hyperprior import prior_cost
from jaxtopo.likelihoods.field.misfit import Slopes, ordinary
from jaxtopo.likelihoods.field.model import FieldModel


class Adjustable(eqx.Module):
    """A likelihood of real readings, whose parameters are fitted along the way."""

    model: FieldModel

    def start(self) -> Fit:
        """Before any fit."""
        point, slopes = self.model.parameters.vector(), Slopes.zero(self.model)
        return Fit(point, jnp.zeros(()), jnp.array(False), Memory.blank(len(point)), (slopes, slopes))

    def sizes(self) -> tuple[Array, Array]:
        """The numbers of meters and of readings."""
        return self.model.window.metered.sum(), self.model.window.counts.sum()

    def fit(
        self,
        b: Float[Array, " lines"],
        point: Float[Array, " parameters"],
        plan: Plan,
        memory: Memory,
        limit: int | None,
    ) -> Fit:
        """As `fit_parameters`."""
        return fit_parameters(self.model, b, point, plan, memory, limit)

    def ordinary(self, point: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
        """The parameters against which a fit is tested."""
        return ordinary(self.model.at(point))

    def cost(self, point: Float[Array, " parameters"]) -> Objective:
        """The cost of a topology at these parameters, with their prior."""
        likelihood, penalty = self.model.at(point).on_topologies(), prior_cost(self.model.parameters, point)
        return lambda b: likelihood(b) + penalty


class Fixed(eqx.Module):
    """Any other function of `b`, with the same methods. It has no parameters to fit."""

    likelihood: Objective

    def start(self) -> Fit:
        return Fit(jnp.zeros(0), jnp.zeros(()), jnp.array(True), Memory.blank(0), None)

    def sizes(self) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(())

    def fit(self, *_: object) -> Fit:
        return self.start()

    def ordinary(self, point: Array) -> Array:
        return point

    def cost(self, _: Array) -> Objective:
        return self.likelihood


Subject: TypeAlias = Adjustable | Fixed
