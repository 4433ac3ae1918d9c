"""Monte Carlo sweeps: many estimators scored on the same simulated runs. See docs/sweeps.md."""

from jaxtopo.sweeps.batching import batched
from jaxtopo.sweeps.driver import sweep
from jaxtopo.sweeps.results import SweepResult

__all__ = ["SweepResult", "batched", "sweep"]
