"""The likelihood of real readings, in one phase or three. docs/posterior.md states the model."""

from jaxtopo.likelihoods.field.likelihood import BandedLikelihood, FieldLikelihood, RadialFieldLikelihood

__all__ = ["BandedLikelihood", "FieldLikelihood", "RadialFieldLikelihood"]
