"""Which meters to read, or where to put them, to settle the lines in doubt."""

from jaxtopo.advice.report import Advice
from jaxtopo.advice.workflow import advise

__all__ = ["Advice", "advise"]
