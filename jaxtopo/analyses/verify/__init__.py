"""From a user's own grid and meter export to a verdict on every line."""

from jaxtopo.analyses.verify.judgement import judge
from jaxtopo.analyses.verify.meters import meter_notes
from jaxtopo.analyses.verify.report import Verification
from jaxtopo.analyses.verify.workflow import Settings, verify_records

__all__ = ["Settings", "Verification", "judge", "meter_notes", "verify_records"]
