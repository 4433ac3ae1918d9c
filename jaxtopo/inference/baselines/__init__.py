"""Estimators that use no impedances and no load statistics, to measure the others against."""
