"""The estimators that a sweep knows by name."""

from jaxtopo.case import Estimator
from jaxtopo.errors import unknown_name
from jaxtopo.inference.baselines import inverse_covariance, random_guess, variance_tree
from jaxtopo.inference.posterior import PosteriorMethod
from jaxtopo.inference.relaxations import DetailedMethod, MapMethod, SimplifiedMethod

METHODS: dict[str, Estimator] = {
    "random": random_guess,
    "inverse-covariance": inverse_covariance,
    "variance-tree": variance_tree,
    "simplified": SimplifiedMethod(),
    "detailed": DetailedMethod(),
    "map": MapMethod(),
    "posterior": PosteriorMethod(),
}

NEED_EVERY_METER = frozenset({"inverse-covariance", "variance-tree", "simplified", "detailed", "map"})


def method(name: str) -> Estimator:
    """The built-in estimator of that name, with its default settings."""
    if name not in METHODS:
        raise unknown_name("method", name, METHODS)
    return METHODS[name]
