"""What an estimator knows about the loads: their moments, never their values."""

from jaxtopo.loads.spectrum import LoadSpectrum
from jaxtopo.loads.statistics import LoadStatistics

__all__ = ["LoadSpectrum", "LoadStatistics"]
