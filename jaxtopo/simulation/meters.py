"""Meter errors, and the presets that combine them."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtopo.errors import InputError, unknown_name
from jaxtopo.simulation.draws import parts_of_draw, uniform

_HALF_PERCENT = 0.005 / 3
_SERVICE_SPREAD = 0.7
"""Service lines drop from 0.3 to 1.7 times the average one."""


@dataclass(frozen=True, kw_only=True)
class Meters:
    """The conditions under which voltages are read. Errors are standard deviations.

    Attributes:
        step_error: On each step of squared voltage, as a share of that step.
        noise: White noise on each reading, as a share of the voltage.
        gain_error: A fixed error for each meter, as a share of the voltage.
        resolution_pu: The step to which readings are rounded.
        source_walk_pu: The step of the random walk that each source's voltage takes.
        nominal_loads: Whether loads are scaled so that their peak is the grid's nominal total.
        same_homes: Whether the estimator gets the moments of the very homes, not of other draws.
        length_error: On the logarithm of each line's length, which the records therefore have wrong.
        service_drop: The share of the voltage that an average meter's service line drops at its mean load.
        clock_skew: The most by which a meter's clock is off, as a share of the time between readings.
        same_roofs: Whether PV is on the same buses in the period that the estimator gets the moments of.
        by_phase: Whether an unbalanced grid is by default solved and metered in three phases.
        kw: Whether each meter also reports its customers' consumption, by its own clock and without error.
        kvar: Whether it reports their reactive power too, which takes `kw`.
    """

    step_error: float = 0.0
    noise: float = 0.0
    gain_error: float = 0.0
    resolution_pu: float = 0.0
    source_walk_pu: float = 0.0
    nominal_loads: bool = True
    same_homes: bool = False
    length_error: float = 0.0
    service_drop: float = 0.0
    clock_skew: float = 0.0
    same_roofs: bool = False
    by_phase: bool = False
    kw: bool = False
    kvar: bool = False

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if not 0 <= value <= 1:
                raise InputError(f"the meters' {name} must lie between 0 and 1, not {value}")
        if self.kvar and not self.kw:
            raise InputError("meters that report kvar must report kw too")

    @classmethod
    def preset(cls, name: str) -> "Meters":
        """`"paper"`, `"noisy"`, `"field"` or `"installed"`."""
        if name not in PRESETS:
            raise unknown_name("meter preset", name, PRESETS)
        return PRESETS[name]

    @property
    def margin(self) -> int:
        """How many times before the first reading, and after the last, a skewed clock reaches into."""
        return int(self.clock_skew > 0)

    def at_terminals(
        self, key: PRNGKeyArray, voltage: Float[Array, "times buses"], load: Float[Array, "times buses"]
    ) -> Float[Array, "readings buses"]:
        """The magnitudes behind each service line, at the moments that each meter's clock picks.

        `load` is a share of the bus's mean consumption. The first and last `margin` times get no reading.
        """
        line, _ = _installation(key, voltage.shape[1])
        if self.service_drop:
            voltage *= 1 - self.service_drop * (1 + _SERVICE_SPREAD * line) * load
        return self.by_clock(key, voltage)

    def by_clock(
        self, key: PRNGKeyArray, values: Float[Array, "times buses"]
    ) -> Float[Array, "readings buses"]:
        """The values at the moments that each meter's clock picks."""
        if not self.margin:
            return values
        _, clock = _installation(key, values.shape[1])
        now, other = values[1:-1], jnp.where(clock > 0, values[2:], values[:-2])
        return now + self.clock_skew * jnp.abs(clock) * (other - now)

    def read(self, key: PRNGKeyArray, voltage: Float[Array, "times buses"]) -> Float[Array, "times buses"]:
        """What the meters report of true magnitudes."""
        step, gain, noise = parts_of_draw(key, *[voltage.shape] * 3)
        if self.step_error:
            errors = self.step_error * step.normal() * jnp.diff(voltage**2, axis=0, prepend=voltage[:1] ** 2)
            voltage = jnp.sqrt(voltage**2 + _running_sums(errors))
        if self.gain_error:
            voltage *= 1 + self.gain_error * gain.normal()[:1]
        if self.noise:
            voltage *= 1 + self.noise * noise.normal()
        return jnp.round(voltage / self.resolution_pu) * self.resolution_pu if self.resolution_pu else voltage

    def step_variance(self, reported: Float[Array, "times buses"]) -> Float[Array, " buses"]:
        """The variance of the error in a step of squared voltage, from the readings alone."""
        white = self.noise**2 + self.resolution_pu**2 / 12
        # Squaring doubles a small error, and a step holds two of them.
        return 8 * white + self.step_error**2 * jnp.mean(jnp.diff(reported**2, axis=0) ** 2, axis=0)


def _installation(key: PRNGKeyArray, meters: int) -> list[Float[Array, "1 buses"]]:
    """Each meter's service line and its clock, from -1 to 1."""
    return [2 * luck - 1 for luck in uniform(key, *[(1, meters)] * 2)]


def _running_sums(rows: Float[Array, "times buses"]) -> Float[Array, "times buses"]:
    """`cumsum`, as a loop: XLA would fuse the random numbers into its own form, where they run far slower."""
    return jax.lax.scan(lambda total, row: (total + row, total + row), jnp.zeros_like(rows[0]), rows)[1]


_FIELD = Meters(gain_error=_HALF_PERCENT, noise=1e-4, resolution_pu=0.1 / 230, source_walk_pu=5e-4)
PRESETS = {
    "paper": Meters(step_error=_HALF_PERCENT, nominal_loads=False, same_homes=True),
    "noisy": Meters(noise=_HALF_PERCENT),
    "field": _FIELD,
    "installed": dataclasses.replace(
        _FIELD, length_error=0.2, service_drop=0.005, clock_skew=0.2, same_roofs=True, by_phase=True
    ),
}
