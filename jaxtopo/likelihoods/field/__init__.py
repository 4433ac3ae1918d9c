"""The likelihood of real readings, in a dense form for any `b` and a linear-time one for trees."""

from jaxtopo.likelihoods.field.dense import FieldLikelihood
from jaxtopo.likelihoods.field.radial import RadialFieldLikelihood

__all__ = ["FieldLikelihood", "RadialFieldLikelihood"]
