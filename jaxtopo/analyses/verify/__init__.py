"""From a user's own grid and meter export to a verdict on every line."""

from jaxtopo.analyses.verify.judgement import judge
from jaxtopo.analyses.verify.meters import meter_notes
from jaxtopo.analyses.verify.report import Verification
from jaxtopo.analyses.verify.workflow import verify

__all__ = ["Verification", "judge", "meter_notes", "verify"]
