"""Which meters to read, or where to put them, to settle the lines in doubt."""

from jaxtopo.analyses.advise.report import Advice
from jaxtopo.analyses.advise.workflow import advise

__all__ = ["Advice", "advise"]
