"""What a sweep accepts as its methods, and what it accepts from them."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxtopo.case import Case, Estimate, Estimator
from jaxtopo.errors import InputError, some
from jaxtopo.inference.methods import METHODS, NEED_EVERY_METER, method
from jaxtopo.inference.posterior import Posterior
from jaxtopo.simulation import Scenario

Methods: TypeAlias = str | Iterable[str] | Mapping[str, str | Estimator]


def by_name(methods: Methods) -> dict[str, str | Estimator]:
    """`methods` as a mapping from the names under which they are reported."""
    if callable(methods):
        raise InputError('an estimator needs a name: give the methods as {"my name": estimator}')
    names = [methods] if isinstance(methods, str) else list(methods)
    if not names:
        raise InputError(f"a sweep needs at least one method; choose from {some(METHODS, 12)}")
    if not all(isinstance(name, str) and name for name in names):
        raise InputError('an estimator needs a name: give the methods as {"my name": estimator}')
    return dict(methods) if isinstance(methods, Mapping) else {name: name for name in names}


def resolve(methods: Mapping[str, str | Estimator], scenario: Scenario) -> dict[str, Estimator]:
    """The estimators themselves, once it is sure that they suit the scenario."""
    estimators = {name: method(given) if isinstance(given, str) else given for name, given in methods.items()}
    if wrong := [name for name, estimator in estimators.items() if not callable(estimator)]:
        raise InputError(f"method {some(wrong)} is neither a built-in name nor a function of a case")
    needy = [name for name, estimator in estimators.items() if _needs_every_meter(estimator)]
    others = some(name for name in METHODS if name not in NEED_EVERY_METER)
    if needy and scenario.phases > 1:
        raise InputError(
            f"method {some(needy)} needs one reading for each bus, but these runs are in three phases; "
            f"set the phases to 1, or choose from {others}"
        )
    if needy and scenario.metered_share < 1:
        raise InputError(
            f"method {some(needy)} needs a meter at every bus, but the metered share is "
            f"{scenario.metered_share:g}; meter them all, or choose from {others}"
        )
    return estimators


def answer(name: str, estimator: Estimator, case: Case) -> dict[str, Array]:
    """The fields of one estimate, with `b` as booleans and `ok` false unless it held only zeros and ones."""
    given = estimator(case)
    if isinstance(given, Posterior):
        given = Estimate(given.b, given.ok, probability=given.probability, poor_fit=given.poor_fit)
    estimate = given if isinstance(given, Estimate) else Estimate(given)
    b, lines = estimate.b, case.grid.n_lines
    if not isinstance(b, jax.Array | np.ndarray) or b.shape != (lines,):
        found = f"shape {b.shape}" if hasattr(b, "shape") else f"a {type(b).__name__}"
        raise InputError(
            f'method "{name}" must return a Posterior, an Estimate or an array of zeros and ones, '
            f"of shape ({lines},) with an entry for each line, not {found}"
        )
    if jnp.ndim(estimate.ok):
        raise InputError(f'method "{name}": ok must be one boolean, not of shape {jnp.shape(estimate.ok)}')
    values = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    fields = {key: jnp.asarray(value) for key, value in values.items() if eqx.is_array_like(value)}
    for key in ("relaxed", "probability"):
        if key in fields and fields[key].shape != (lines,):
            raise InputError(f'method "{name}": {key} must have shape ({lines},), not {fields[key].shape}')
    closed = fields["b"] == 1
    return fields | {"b": closed, "ok": fields["ok"].astype(bool) & (closed | (fields["b"] == 0)).all()}


def _needs_every_meter(estimator: Estimator) -> bool:
    return any(
        type(estimator) is type(known) if isinstance(known, eqx.Module) else estimator is known
        for known in map(method, NEED_EVERY_METER)
    )
