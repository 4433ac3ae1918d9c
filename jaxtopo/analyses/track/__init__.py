"""From weeks of readings to a dated list of switchings."""

from jaxtopo.analyses.track.report import Tracking
from jaxtopo.analyses.track.tracker import Tracker
from jaxtopo.analyses.track.workflow import track

__all__ = ["Tracker", "Tracking", "track"]
