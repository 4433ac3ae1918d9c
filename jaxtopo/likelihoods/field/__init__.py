"""The likelihood of real readings, in one phase or three, in time linear in the buses."""

from jaxtopo.likelihoods.field.likelihood import FieldLikelihood, RadialFieldLikelihood

__all__ = ["FieldLikelihood", "RadialFieldLikelihood"]
