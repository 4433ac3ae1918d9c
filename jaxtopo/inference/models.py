"""What a search needs of a likelihood, and the same for one that has nothing to fit."""

from collections.abc import Callable
from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.costs import Checks, Objective


class Model(Protocol):
    """A tempered cost of a topology and of parameters, with their prior. `Problem` documents the methods."""

    @property
    def start(self) -> Float[Array, " parameters"]: ...

    @property
    def meters(self) -> int: ...

    @property
    def work(self) -> float: ...

    def by_topology(self, point: Float[Array, " parameters"]) -> Objective: ...

    def by_parameters(self, b: Float[Array, " lines"]) -> Callable[[Array], Float[Array, ""]]: ...

    def curvature(self) -> Float[Array, " parameters"]: ...

    def neutral(self, point: Float[Array, " parameters"]) -> Float[Array, " parameters"]: ...

    def check(self, b: Float[Array, " lines"], point: Float[Array, " parameters"]) -> Checks: ...


class Plain(eqx.Module):
    """Any function of `b` as a `Model` without parameters."""

    likelihood: Objective
    temperature: Float[Array, ""]

    @property
    def start(self) -> Float[Array, " 0"]:
        return jnp.zeros(0)

    @property
    def meters(self) -> int:
        return 0

    @property
    def work(self) -> float:
        return 0.0

    def by_topology(self, point: Float[Array, " 0"]) -> Objective:
        return lambda b: self.likelihood(b) / self.temperature

    def by_parameters(self, b: Float[Array, " lines"]) -> Callable[[Array], Float[Array, ""]]:
        return lambda point: self.by_topology(point)(b)

    def curvature(self) -> Float[Array, " 0"]:
        return self.start

    def neutral(self, point: Float[Array, " 0"]) -> Float[Array, " 0"]:
        return point

    def check(self, b: Float[Array, " lines"], point: Float[Array, " 0"]) -> Checks:
        return Checks(jnp.ones(()), jnp.zeros(0))
