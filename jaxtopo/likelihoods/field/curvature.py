"""A guess at the diagonal of the cost's Hessian by the parameters, from one gradient of ½ log|Σ|.

By the logarithm of a variance, that gradient is half the degrees of freedom that the variance explains: nγ/2
for n coefficients, of which it explains a share γ each. The Fisher information is then nγ²/2. A parameter
that acts as a regression coefficient has instead the power of its regressor over the noise.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.likelihoods.field.parameters import Parameters, Scales
from jaxtopo.likelihoods.field.variances import Variances

# A scale acts on many things at once, so its γ is not known.
_USUAL_SHARE = 0.6


def curvature(
    model: FieldModel,
    variances: Variances,
    slopes: Variances,
    by_scales: Float[Array, "parts bands"],
    by_factors: Float[Array, "bands factors"],
) -> Float[Array, " parameters"]:
    """From the gradient by the `variances`, by the scales, and by the factors in each band."""
    customers, counts = model.customers, jnp.maximum(model.window.counts, 1)[:, None]
    sizes, factors = model.parameters.like(
        _USUAL_SHARE * jnp.abs(by_scales), 2 * (by_factors**2 / counts).sum(0)
    )

    # The power of what the readings tell of each customer's p.
    known = 2 * slopes.own[:, 0] * variances.own[:, 0] ** 2 / counts + (variances.shared[:, :, 0] ** 2).sum(1)
    load = 0.5 * (slopes.spread[:, 0, customers.bus] * known).sum(axis=0)
    known += model.window.load_power
    service = 0.5 * (slopes.noise * variances.service**2 * known).sum(axis=0)
    transformer = factors.transformer
    if customers.shared is not None:
        at_outlets = jax.ops.segment_sum(known.T, customers.outlet, len(customers.shared)).T
        transformer += 0.5 * (slopes.transformer_drop * variances.transformer**2 * at_outlets).sum(axis=0)
    scales, logs = model.parameters
    unrecorded = (
        jnp.exp(scales.shared + scales.unrecorded_pattern)[:, None] * model.demand.shared[:, -1, 0] ** 2
    )
    factors = factors._replace(
        load=factors.load + load,
        exposure=2 * (slopes.own[:, 0] * unrecorded).sum(axis=0) * jnp.exp(logs.load),
        services=service.sum(keepdims=True),
        service=0.5 * factors.service + service,
        transformers=transformer.sum(keepdims=True),
        transformer=transformer,
        length=2 * by_line_drops(scales, slopes).sum(axis=0),
    )
    return Parameters(sizes, factors).vector()


def by_line_drops(scales: Scales, slopes: Variances) -> Float[Array, "bands lines"]:
    """The slope by a variance in series with each line, times the power of that line's own drop."""
    shared = jnp.exp(scales.shared) * (1 + jnp.exp(scales.unrecorded_pattern)) / 2
    return (slopes.length * jnp.stack([jnp.exp(scales.load), shared])[None]).sum(axis=1).T
