"""The sizes of all that the model leaves open. They are fitted to the readings, so a user tunes nothing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.support.arrays import to_jax


class Scales(NamedTuple):
    """Logarithms of factors on the variance of each part of the model, by band. Zero is the first guess.

    Attributes:
        load: Each customer's own load.
        even: A load of equal size at every meter.
        unrecorded: A load of equal size at every bus.
        reactive: Reactive load that is independent of the active.
        unexplained: What metered power leaves out.
        shared: The patterns that all loads share.
        further_patterns: Those after the first, beyond that.
        unrecorded_pattern: One that the statistics lack, such as the sun on unrecorded panels; likewise.
        source: Each source's voltage.
        upstream: The voltage that all sources share.
        imbalance: Each phase of a source.
        tap: The ratios of regulators and transformers.
        noise: White meter noise; in band 0, each meter's fixed error.
        local: Changes of voltage that one meter alone sees, as from neighbours on its service line.
        timing: Errors of a skewed clock or of an interval mean, which grow with the frequency.
        phase: How far a meter of unknown phase reads from the mean of the phases.
        length: Errors in the lines' lengths, as the customers' own loads show them.
        length_shared: The same, as the shared patterns and the mean load show them, beyond `shared`.
    """

    load: Float[Array, " bands"]
    even: Float[Array, " bands"]
    unrecorded: Float[Array, " bands"]
    reactive: Float[Array, " bands"]
    unexplained: Float[Array, " bands"]
    shared: Float[Array, " bands"]
    further_patterns: Float[Array, " bands"]
    unrecorded_pattern: Float[Array, " bands"]
    source: Float[Array, " bands"]
    upstream: Float[Array, " bands"]
    imbalance: Float[Array, " bands"]
    tap: Float[Array, " bands"]
    noise: Float[Array, " bands"]
    local: Float[Array, " bands"]
    timing: Float[Array, " bands"]
    phase: Float[Array, " bands"]
    length: Float[Array, " bands"]
    length_shared: Float[Array, " bands"]


class Factors(NamedTuple):
    """Logarithms of factors on the variances of single elements, which all bands share.

    Attributes:
        load: Each customer's own load.
        exposure: No logarithm, but how far its part in the unrecorded pattern exceeds the usual.
        noise: Each meter's white noise.
        errors: Its `local`, `timing` and `phase` errors.
        services: The drops across all service lines.
        service: That across each.
        transformers: The drops across all service transformers that the meters of an outlet share.
        transformer: That across each.
        tap: Each line's taps.
        length: Its impedance itself, and no variance.
        source: Each source's voltage.
    """

    load: Float[Array, " customers"]
    exposure: Float[Array, " customers"]
    noise: Float[Array, " customers"]
    errors: Float[Array, " customers"]
    services: Float[Array, " 1"]
    service: Float[Array, " customers"]
    transformers: Float[Array, " 1"]
    transformer: Float[Array, " outlets"]
    tap: Float[Array, " lines"]
    length: Float[Array, " lines"]
    source: Float[Array, " sources"]


class Parameters(NamedTuple):
    """One pytree of all that is fitted.

    Attributes:
        scales: By band.
        factors: By element.
    """

    scales: Scales
    factors: Factors

    @classmethod
    def initial(cls, bands: int, customers: int, outlets: int, lines: int, sources: int) -> "Parameters":
        """The first guess."""
        sizes = (customers,) * 4 + (1, customers, 1, outlets, lines, lines, sources)
        return cls(
            Scales(*(to_jax(np.zeros(bands)) for _ in Scales._fields)),
            Factors(*(to_jax(np.zeros(size)) for size in sizes)),
        )

    def vector(self) -> Float[Array, " parameters"]:
        """All in one vector, the scales first."""
        return jnp.concatenate([*self.scales, *self.factors])

    def split(
        self, flat: Float[Array, " parameters"]
    ) -> tuple[Float[Array, "parts bands"], Float[Array, " factors"]]:
        """The scales and the factors of a vector like `vector()`."""
        scales, factors = jnp.split(flat, [len(self.scales) * len(self.scales.load)])
        return scales.reshape(len(self.scales), -1), factors

    def like(
        self, scales: Float[Array, "parts bands"], factors: Float[Array, "*bands factors"]
    ) -> "Parameters":
        """Other parameters of these sizes, from the two parts that `split` gives."""
        cuts = np.cumsum([len(each) for each in self.factors[:-1]])
        return Parameters(Scales(*scales), Factors(*jnp.split(factors, cuts, axis=-1)))
