"""What an estimator knows about the loads: their moments, never their values."""

from jaxtopo.loads.statistics import LoadStatistics

__all__ = ["LoadStatistics"]
