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
def gaussian_cost(
    covariance: Float[Array, "n n"], columns: Float[Array, "n columns"], count: Float[Array, ""]
) -> Float[Array, ""]:
    """½ (count · log|Σ| + tr(Yᵀ Σ⁻¹ Y)), for the symmetric part Σ of `covariance` and Y = `columns`.

    Up to a constant, that is the negative log-density of `count` zero-mean samples whose scatter is YYᵀ.
    """
    factor = _cholesky(covariance)
    white = solve_triangular(factor, columns, lower=True)
    return count * jnp.log(jnp.diag(factor)).sum() + 0.5 * jnp.sum(white**2)


@gaussian_cost.defjvp
def _gaussian_cost_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A few products, where differentiating through Cholesky takes several triangular solves.
    covariance, columns, count = primals
    factor = _cholesky(covariance)
    whiten = solve_triangular(factor, jnp.eye(len(factor)), lower=True)
    precision = whiten.T @ whiten
    solved = precision @ columns
    half_log_determinant = jnp.log(jnp.diag(factor)).sum()
    value = count * half_log_determinant + 0.5 * jnp.sum((whiten @ columns) ** 2)
    slope = 0.5 * (count * precision - solved @ solved.T)
    change = jnp.sum(slope * tangents[0]) + jnp.sum(solved * tangents[1]) + half_log_determinant * tangents[2]
    return value, change


def _cholesky(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jnp.linalg.cholesky(covariance * (1 + _JITTER * jnp.eye(len(covariance))))
