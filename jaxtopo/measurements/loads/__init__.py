"""What an estimator knows about the loads: their moments, never their values."""

from jaxtopo.measurements.loads.spectrum import LoadSpectrum
from jaxtopo.measurements.loads.statistics import LoadStatistics

__all__ = ["LoadSpectrum", "LoadStatistics"]
