"""From a user's own grid and meter export to a verdict on every line."""

from jaxtopo.verification.report import Verification
from jaxtopo.verification.workflow import verify

__all__ = ["Verification", "verify"]
