"""How the files were read. Nothing here imports JAX."""

from jaxtopo.analyses.inspect.report import Inspection
from jaxtopo.analyses.inspect.workflow import inspect

__all__ = ["Inspection", "inspect"]
