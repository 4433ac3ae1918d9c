"""Negative log-likelihoods of the readings, each a pure function of `b`."""

from jaxtopo.likelihoods.detailed import DetailedLikelihood, MeshedLikelihood
from jaxtopo.likelihoods.field import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.likelihoods.simplified import SimplifiedLikelihood

__all__ = [
    "DetailedLikelihood",
    "FieldLikelihood",
    "MeshedLikelihood",
    "RadialFieldLikelihood",
    "SimplifiedLikelihood",
]
