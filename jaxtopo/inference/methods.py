"""The estimators that a sweep knows by name."""

from jaxtopo.case import Estimator
from jaxtopo.errors import unknown_name
from jaxtopo.inference.baselines.lines import inverse_covariance, random_guess, records, variance_tree
from jaxtopo.inference.baselines.meters import regression, vote
from jaxtopo.inference.posterior import PosteriorMethod
from jaxtopo.inference.relaxations import DetailedMethod, MapMethod, SimplifiedMethod

METHODS: dict[str, Estimator] = {
    "random": random_guess,
    "records": records,
    "inverse-covariance": inverse_covariance,
    "variance-tree": variance_tree,
    "vote": vote,
    "regression": regression,
    "simplified": SimplifiedMethod(),
    "detailed": DetailedMethod(),
    "map": MapMethod(),
    "posterior": PosteriorMethod(),
}

NEED_EVERY_METER = frozenset({"inverse-covariance", "simplified", "detailed", "map"})


def method(name: str) -> Estimator:
    """The built-in estimator of that name, with its default settings."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]
