"""How the files were read. Nothing here imports JAX."""

from jaxtopo.inspection.report import Inspection
from jaxtopo.inspection.workflow import inspect

__all__ = ["Inspection", "inspect"]
