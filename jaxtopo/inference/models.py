"""What a search needs of a likelihood, and the same for those that users write."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxtopo.costs import Checks, Objective, scalar_of


@runtime_checkable
class Likelihood(Protocol):
    """A likelihood whose parameters are fitted anew for each topology. One that has none is any function.

    It is an equinox module. It may also have an attribute `grid`, and a method `misfit(b)`.

    Attributes:
        parameters: A field that holds any pytree of floating arrays, at a first guess. They are free of
            bounds, and a step of one should be a large one, as it is for logarithms.
    """

    parameters: Any

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        """The negative log-density of the readings, given a connected topology and `parameters`."""

    def parameter_cost(self) -> Float[Array, ""]:
        """The negative logarithm of the prior of `parameters`, which no temperature divides."""


class Model(Protocol):
    """A tempered cost of a topology and of parameters, with their prior. `Problem` documents the methods."""

    @property
    def start(self) -> Float[Array, " parameters"]: ...

    @property
    def meters(self) -> int: ...

    @property
    def work(self) -> float: ...

    @property
    def constant(self) -> Float[Array, ""] | float: ...

    def by_topology(self, point: Float[Array, " parameters"]) -> Objective: ...

    def by_parameters(self, b: Float[Array, " lines"]) -> Callable[[Array], Float[Array, ""]]: ...

    def curvature(self) -> Float[Array, " parameters"]: ...

    def neutral(self, point: Float[Array, " parameters"]) -> Float[Array, " parameters"]: ...

    def check(self, b: Float[Array, " lines"], point: Float[Array, " parameters"]) -> Checks: ...


class Plain(eqx.Module):
    """A `Likelihood`, or any function of `b`, as a `Model` whose fit is not tested."""

    likelihood: Any
    temperature: Float[Array, ""]

    meters, work, constant = 0, 0.0, 0.0

    @property
    def start(self) -> Float[Array, " parameters"]:
        return ravel_pytree(self.likelihood.parameters)[0] if self.has_parameters else jnp.zeros(0)

    @property
    def has_parameters(self) -> bool:
        return isinstance(self.likelihood, Likelihood)

    def at(self, point: Float[Array, " parameters"]) -> Any:
        """The likelihood at other parameters."""
        if not self.has_parameters:
            return self.likelihood
        parameters = ravel_pytree(self.likelihood.parameters)[1](point)
        return eqx.tree_at(lambda old: old.parameters, self.likelihood, parameters)

    def by_topology(self, point: Float[Array, " parameters"]) -> Objective:
        likelihood = self.at(point)
        own = scalar_of(likelihood.parameter_cost, role="method") if self.has_parameters else 0
        return lambda b: scalar_of(likelihood, b, role="likelihood") / self.temperature + own

    def by_parameters(self, b: Float[Array, " lines"]) -> Callable[[Array], Float[Array, ""]]:
        return lambda point: self.by_topology(point)(b)

    def curvature(self) -> Float[Array, " parameters"]:
        return jnp.ones_like(self.start)

    def neutral(self, point: Float[Array, " parameters"]) -> Float[Array, " parameters"]:
        return self.start

    def check(self, b: Float[Array, " lines"], point: Float[Array, " parameters"]) -> Checks:
        return Checks(jnp.ones(()), jnp.zeros(0))
