"""The arrays behind the likelihood of real readings, and its cost as a function of `b` and the parameters."""

import copy
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.costs import Cost, Objective
from jaxtopo.likelihoods.field.circuit import Circuit
from jaxtopo.likelihoods.field.customers import Customers
from jaxtopo.likelihoods.field.demand import Demand
from jaxtopo.likelihoods.field.gaussian import Core, reduce_to_core, terms
from jaxtopo.likelihoods.field.parameters import Parameters
from jaxtopo.likelihoods.field.variances import Variances, variances_of
from jaxtopo.likelihoods.field.window import Window
from jaxtopo.likelihoods.gaussian import LOG_2PI
from jaxtopo.support.arrays import to_jax


class FieldModel(Cost):
    """A sum of Gaussian terms, one for each band. Nothing in it is derived from its parameters or impedances.

    Attributes:
        impedance_pu: Each line's r and x in the single-phase equivalent. In three phases they scale the
            real and the imaginary part of its matrix.
        max_loops: The most loops that a topology may close. Any more closed lines count as open.
        angles: Whether the magnitudes at the meters depend on the angles of the voltages, even on a tree.
    """

    circuit: Circuit
    customers: Customers
    window: Window
    demand: Demand
    parameters: Parameters
    impedance_pu: Float[Array, "2 lines"]
    max_loops: int = eqx.field(static=True)
    angles: bool = eqx.field(static=True)

    def with_parameters(self, parameters: Parameters) -> Self:
        """The same model at other parameters."""
        return eqx.tree_at(lambda old: old.parameters, self, parameters)

    def at(self, point: Float[Array, " parameters"]) -> Self:
        """The same model at other parameters, given as `Parameters.vector` gives them."""
        return self.with_parameters(self.parameters.like(*self.parameters.split(point)))

    def unfitted(self) -> Self:
        """The same model at the first guess."""
        return self.with_parameters(jax.tree.map(lambda part: to_jax(np.zeros(part.shape)), self.parameters))

    def allowing(self, loops: int) -> Self:
        """The same model for topologies that close up to that many loops."""
        changed = copy.copy(self)
        object.__setattr__(changed, "max_loops", loops)
        return changed

    def variances(self) -> Variances:
        """Everything random in the model, at its parameters."""
        return variances_of(self.circuit, self.customers, self.window, self.demand, self.parameters)

    def core(self, variances: Variances) -> Core:
        """The work that all topologies share."""
        angles = self.angles or self.max_loops > 0
        return reduce_to_core(self.circuit, self.customers, self.window, variances, self.impedance_pu, angles)

    def terms(self, core: Core, b: Float[Array, " lines"]) -> Float[Array, " 2"]:
        """½ Σ log|Σ| and ½ Σ yᵀΣ⁻¹y, over all coefficients."""
        log_determinant, squares = terms(self.circuit, core, b, self.max_loops)
        return 0.5 * jnp.stack([self.window.block_counts @ log_determinant, squares.sum()])

    def on_topologies(self) -> Objective:
        """The same cost for a search, which sees only whole topologies: laterals are eliminated just once."""
        core = self.core(self.variances())
        constant = 0.5 * LOG_2PI * self.window.counts.sum() * jnp.sum(self.window.metered)
        return lambda b: self.terms(core, b).sum() + constant
