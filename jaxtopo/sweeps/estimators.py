"""Estimators in a sweep: whether they suit its runs, and running those that JAX cannot trace."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np

from jaxtopo.case import Case, Estimator
from jaxtopo.errors import InputError, some
from jaxtopo.inference.methods import METHODS, NEED_EVERY_METER
from jaxtopo.scoring.methods import BUILT_IN, Method, OnFiles, fields_of
from jaxtopo.simulation import Scenario
from jaxtopo.support.arrays import to_jax


def resolve(methods: Mapping[str, str | Method], scenario: Scenario) -> dict[str, Estimator]:
    """The estimators themselves, once it is sure that they suit the scenario."""
    estimators = {}
    for name, given in methods.items():
        if isinstance(given, OnFiles):
            raise InputError(f'method "{name}" reads files, which a sweep has none of; score takes it')
        estimators[name] = BUILT_IN[given] if isinstance(given, str) else given
    needy = [name for name, estimator in estimators.items() if _needs_every_meter(estimator)]
    others = some((name for name in BUILT_IN if name not in NEED_EVERY_METER), 12)
    if needy and scenario.metered_share < 1:
        raise InputError(
            f"method {some(needy)} needs a meter at every bus, but the metered share is "
            f"{scenario.metered_share:g}; meter them all, or choose from {others}"
        )
    return estimators


def _needs_every_meter(estimator: Estimator) -> bool:
    """Whether it is one of the built-in methods that allow no gaps."""
    return any(
        type(estimator) is type(known) if isinstance(known, eqx.Module) else estimator is known
        for known in map(METHODS.__getitem__, NEED_EVERY_METER)
    )


def with_key(case: Case) -> Case:
    """A case whose key has travelled as its bits."""
    return dataclasses.replace(case, key=jax.random.wrap_key_data(case.key))


class OneByOne:
    """An estimator that is called on each run in turn, with concrete arrays.

    Attributes:
        error: The first thing that it raised. That fails the run, and no other.
    """

    def __init__(self, name: str, estimator: Estimator) -> None:
        self._name, self._estimator = name, estimator
        self.error: Exception | None = None

    def __call__(self, cases: Case, runs: int) -> dict[str, np.ndarray]:
        """The answers to the first `runs` of these stacked cases, and copies of them for the padding."""
        cases = jax.device_get(cases)
        found = [self._answer(cases, run) for run in range(runs)]
        blank = {"b": np.zeros(cases.grid.n_lines, dtype=bool), "ok": np.array(False)}
        first = next(filter(None, found), blank)
        failed = {key: np.zeros_like(value) for key, value in first.items()}
        if any(one and one.keys() != first.keys() for one in found):
            raise InputError(f'method "{self._name}" must give the same fields in every run')
        rows = [found[run % runs] or failed for run in range(len(cases.converged))]
        return {key: np.stack([row[key] for row in rows]) for key in first}

    def _answer(self, cases: Case, run: int) -> dict[str, np.ndarray] | None:
        if not cases.converged[run]:
            return None
        case = with_key(jax.tree.map(lambda leaf: to_jax(leaf[run]), cases))
        try:
            given = self._estimator(case)
        except Exception as error:
            self.error = self.error or error
            return None
        return dict(jax.device_get(fields_of(self._name, given, case)))
