"""The Gaussian term that the dense likelihoods share."""

import math

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

LOG_2PI = math.log(2 * math.pi)

# Just above the rounding error of the factorization, so that a covariance that is singular to working
# precision gives a large cost and not NaN.
_JITTER = 1e-13


@jax.custom_jvp
def gaussian_terms(
    covariance: Float[Array, "n n"], columns: Float[Array, "n columns"], count: Float[Array, ""]
) -> Float[Array, " 2"]:
    """½ count · log|Σ| and ½ tr(Yᵀ Σ⁻¹ Y), for a symmetric Σ = `covariance` and Y = `columns`.

    Their sum is the negative log-density of `count` zero-mean samples of scatter YYᵀ, up to a constant.
    """
    factor = _cholesky(covariance)
    white = solve_triangular(factor, columns, lower=True)
    return jnp.stack([count * jnp.log(jnp.diag(factor)).sum(), 0.5 * jnp.sum(white**2)])


@gaussian_terms.defjvp
def _gaussian_terms_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A few products, where differentiating through Cholesky takes several triangular solves.
    covariance, columns, count = primals
    d_covariance, d_columns, d_count = tangents
    factor = _cholesky(covariance)
    # On a CPU, XLA is slow to multiply by a transpose from the left, so these products have none. LAPACK
    # works by columns, so the transpose of what it returns costs nothing.
    upper = solve_triangular(factor, jnp.eye(len(factor)), lower=True).T
    white = solve_triangular(factor, columns, lower=True)
    solved = upper @ white
    half_log = jnp.log(jnp.diag(factor)).sum()
    changes = [
        0.5 * count * jnp.sum((upper @ upper.T) * d_covariance) + half_log * d_count,
        jnp.sum(solved * d_columns) - 0.5 * jnp.sum((solved @ solved.T) * d_covariance),
    ]
    return jnp.stack([count * half_log, 0.5 * jnp.sum(white**2)]), jnp.stack(changes)


def _cholesky(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jax.lax.linalg.cholesky(
        (covariance * (1 + _JITTER * jnp.eye(len(covariance)))).T, symmetrize_input=False
    )
