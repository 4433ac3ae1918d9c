"""What can be wrong in a run. Each fault changes the true grid or the readings, and any may be combined."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxtopo.errors import InputError
from jaxtopo.grid import Grid
from jaxtopo.simulation.world import World

__all__ = [
    *("CoarseClocks", "Fault", "Gaps", "LateClocks", "MisfiledMeters", "MissingLine", "Switching"),
    *("World", "WrongLengths", "WrongPhases"),
]


@dataclass(frozen=True)
class Fault:
    """The base of all faults, which changes nothing. One of your own is a frozen dataclass too."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, int | float) and not 0 <= value <= (1 if "share" in name else np.inf):
                raise InputError(f"{type(self).__name__}: {name} cannot be {value}")

    def unrecorded(self, grid: Grid) -> tuple[str, ...]:
        """The lines that the records lack."""
        return ()

    def on_grid(self, key: PRNGKeyArray, world: World) -> World:
        """The true grid, before its power flow."""
        return world

    def on_readings(
        self, key: PRNGKeyArray, values: Float[Array, "times meters quantities"]
    ) -> Float[Array, "times meters quantities"]:
        """What the meters report: the voltage, then kW and kvar if they have them. NaN is a gap."""
        return values


@dataclass(frozen=True)
class WrongLengths(Fault):
    """Each line's true length is its recorded one times a lognormal factor with this `spread`."""

    spread: float = 0.2

    def on_grid(self, key: PRNGKeyArray, world: World) -> World:
        noise = self.spread * ~world.grid.tapped * jax.random.normal(key, (world.grid.n_lines,))
        return world._replace(length_factor=world.length_factor * jnp.exp(noise))


@dataclass(frozen=True)
class WrongPhases(Fault):
    """This `share` of the customers, of those that could be, are on another phase of their bus."""

    share: float = 0.08

    def on_grid(self, key: PRNGKeyArray, world: World) -> World:
        bus, phase = world.places.T
        if (phase < 0).all():
            raise InputError("wrong phases need runs in three phases; set the phases to 3")
        return world.moved(key, (bus[:, None] == bus) & (phase[:, None] != phase), self.share)


@dataclass(frozen=True)
class MisfiledMeters(Fault):
    """This `share` of the customers are at another customer's bus, on their own phase."""

    share: float = 0.04

    def on_grid(self, key: PRNGKeyArray, world: World) -> World:
        bus, phase = world.places.T
        return world.moved(key, (bus[:, None] != bus) & (phase[:, None] == phase), self.share)


@dataclass(frozen=True)
class MissingLine(Fault):
    """The records lack this `line`, by default their first open one, and it is closed."""

    line: str | None = None

    def unrecorded(self, grid: Grid) -> tuple[str, ...]:
        if self.line is None and grid.recorded.all():
            raise InputError("the grid has no open line that its records could lack; name one")
        line = int(grid.recorded.argmin()) if self.line is None else grid.line_index(self.line)
        if not grid.on_loop[line]:
            raise InputError(f'the records cannot lack line "{grid.line_names[line]}", as it is on no loop')
        return (grid.line_names[line],)

    def on_grid(self, key: PRNGKeyArray, world: World) -> World:
        line = np.isin(world.grid.line_names, self.unrecorded(world.grid))
        return world._replace(topology=world.exchanged(key, line))


@dataclass(frozen=True)
class Switching(Fault):
    """For this `share` of the window, one open point was elsewhere. The truth is the state at its end."""

    share: float = 0.5

    def on_grid(self, key: PRNGKeyArray, world: World) -> World:
        return world._replace(earlier=world.exchanged(key, world.topology == 0), earlier_share=self.share)


@dataclass(frozen=True)
class Gaps(Fault):
    """This `share` of the readings are lost, in spells of so many `readings`."""

    share: float = 0.05
    readings: int = 1

    def on_readings(
        self, key: PRNGKeyArray, values: Float[Array, "times meters quantities"]
    ) -> Float[Array, "times meters quantities"]:
        spell = np.arange(len(values)) // max(self.readings, 1)
        lost = jax.random.bernoulli(key, self.share, (spell[-1] + 1, values.shape[1], 1))
        return jnp.where(lost[spell], jnp.nan, values)


@dataclass(frozen=True)
class LateClocks(Fault):
    """This `share` of the meters stamp each value so many `readings` late."""

    share: float = 0.1
    readings: int = 1

    def on_readings(
        self, key: PRNGKeyArray, values: Float[Array, "times meters quantities"]
    ) -> Float[Array, "times meters quantities"]:
        late = jnp.pad(values, ((self.readings, 0), (0, 0), (0, 0)), constant_values=jnp.nan)[: len(values)]
        return jnp.where(_chosen(key, values.shape[1], self.share), late, values)


@dataclass(frozen=True)
class CoarseClocks(Fault):
    """This `share` of the meters repeat each value for so many `readings`."""

    share: float = 0.1
    readings: int = 3

    def on_readings(
        self, key: PRNGKeyArray, values: Float[Array, "times meters quantities"]
    ) -> Float[Array, "times meters quantities"]:
        every = max(self.readings, 1)
        held = values[np.arange(len(values)) // every * every]
        return jnp.where(_chosen(key, values.shape[1], self.share), held, values)


def _chosen(key: PRNGKeyArray, meters: int, share: float) -> Bool[Array, "1 meters 1"]:
    return (jax.random.permutation(key, meters) < round(share * meters))[None, :, None]


BY_NAME: dict[str, Fault] = {
    "wrong-lengths": WrongLengths(),
    "wrong-phases": WrongPhases(),
    "misfiled": MisfiledMeters(),
    "missing-line": MissingLine(),
    "switching": Switching(),
    "gaps": Gaps(),
    "late": LateClocks(),
    "coarse": CoarseClocks(),
}
