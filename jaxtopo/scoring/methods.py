"""What `score` and `sweep` accept as their methods, and what they accept from them."""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Array

from jaxtopo.case import Case, Estimate, Estimator
from jaxtopo.errors import InputError, some, unknown_name
from jaxtopo.grid.wiring import CONNECTIONS
from jaxtopo.inference.methods import METHODS
from jaxtopo.inference.posterior import Posterior
from jaxtopo.measurements.meter import numbered
from jaxtopo.scoring.answers import from_verification
from jaxtopo.support.arrays import namespace

if TYPE_CHECKING:  # A sweep reads no files, and the readers take longer to load than it takes to run.
    from jaxtopo.scoring.cases import CaseFiles


@dataclasses.dataclass(frozen=True)
class OnFiles:
    """A method for `score` that reads a case's files itself, as another program would.

    Attributes:
        function: From `CaseFiles` to a dictionary with the keys of `verify --json`. Of those it needs only
            `lines`, each with `name`, `closed` and `probability`. In a case with no grid, the `meters` and
            `branches` of `discover --json`.
        version: What tells this method from its other versions, where its source and jaxtopo's do not.
    """

    function: Callable[["CaseFiles"], Mapping[str, Any]]
    version: str | None = None


Method: TypeAlias = Estimator | OnFiles
Methods: TypeAlias = str | Iterable[str] | Mapping[str, str | Method]

_METER_FIELDS = ("meter_bus", "meter_phase", "meter_probability")


def verify_case(case: Case) -> Estimate:
    """The method `verify` on a simulated run: the whole of `jt.verify`, with no history of loads."""
    from jaxtopo.fleet import verify

    check: Any = ("phases", "connections") if case.check_meters else ()
    result = verify(
        case.grid, case.readings, meter_table=case.meters, switches_only=case.switches_only, check=check
    )
    found = from_verification(result.to_dict())
    closed, probability = np.transpose([found.lines[name] for name in case.grid.line_names])
    meters = [found.meters.get(meter.name, (None, "", np.nan)) for meter in case.columns]
    places = *numbered(case.grid, (one[:2] for one in meters)).T, np.array([one[2] for one in meters])
    extra: dict[str, Any] = dict(zip(_METER_FIELDS, places, strict=True)) if check else {}
    return Estimate(closed, probability=probability, poor_fit=np.array(found.poor_fit), **extra)  # type: ignore[arg-type]


BUILT_IN: dict[str, Estimator] = {**METHODS, "verify": verify_case}


def by_name(methods: Methods, built_in: Collection[str] = BUILT_IN) -> dict[str, str | Method]:
    """`methods` as a mapping from the names under which they are reported."""
    unnamed = InputError('an estimator needs a name: give the methods as {"my name": estimator}')
    if callable(methods) or isinstance(methods, OnFiles):
        raise unnamed
    names = [methods] if isinstance(methods, str) else list(methods)
    if not names:
        raise InputError(f"at least one method is needed; choose from {some(built_in, 12)}")
    if not all(isinstance(name, str) and name for name in names):
        raise unnamed
    named: dict[str, Any] = dict(methods) if isinstance(methods, Mapping) else {name: name for name in names}
    for name, given in named.items():
        if isinstance(given, str) and given not in built_in:
            raise unknown_name("method", given, built_in)
        if not (isinstance(given, str | OnFiles) or callable(given)):
            raise InputError(f'method "{name}" is neither a built-in name nor a function of a case')
    return named


def fields_of(name: str, given: object, case: Case) -> dict[str, Array]:
    """The fields of what a method returned, with `b` as booleans.

    `ok` is false unless `b` held only zeros and ones, and all else was within its range.
    """
    if isinstance(given, Posterior):
        given = Estimate(given.b, given.ok, probability=given.probability, poor_fit=given.poor_fit)
    estimate = given if isinstance(given, Estimate) else Estimate(given)  # type: ignore[arg-type]
    b, lines, xp = estimate.b, case.grid.n_lines, namespace(estimate)
    if not isinstance(b, jax.Array | np.ndarray) or b.shape != (lines,):
        found = f"shape {b.shape}" if hasattr(b, "shape") else f"a {type(b).__name__}"
        raise InputError(
            f'method "{name}" must return a Posterior, an Estimate or an array of zeros and ones, '
            f"of shape ({lines},) with an entry for each line, not {found}"
        )
    if xp.ndim(estimate.ok):
        raise InputError(f'method "{name}": ok must be one boolean, not of shape {xp.shape(estimate.ok)}')
    values = {field.name: getattr(estimate, field.name) for field in dataclasses.fields(estimate)}
    fields = {key: xp.asarray(value) for key, value in values.items() if value is not None}
    sizes = {"relaxed": lines, "probability": lines} | dict.fromkeys(_METER_FIELDS, len(case.columns))
    for key, size in sizes.items():
        if key in fields and fields[key].shape != (size,):
            raise InputError(f'method "{name}": {key} must have shape ({size},), not {fields[key].shape}')
    if len({key in fields for key in _METER_FIELDS}) > 1:
        raise InputError(f'method "{name}" must give all of {some(_METER_FIELDS)}, or none')
    closed = fields["b"] == 1
    ok = fields["ok"].astype(bool) & (closed | (fields["b"] == 0)).all()
    if "probability" in fields:
        ok &= (xp.abs(fields["probability"] - 0.5) <= 0.5 + 1e-9).all()
        fields["probability"] = xp.clip(fields["probability"], 0.0, 1.0)
    if "meter_probability" in fields:
        ok &= ~(xp.abs(fields["meter_probability"] - 0.5) > 0.5 + 1e-9).any()
        for key, count in (("meter_bus", case.grid.n_buses), ("meter_phase", len(CONNECTIONS))):
            fields[key] = fields[key].astype(int)
            ok &= ((fields[key] >= -1) & (fields[key] < count)).all()
    return fields | {"b": closed, "ok": ok}
