"""From weeks of readings to a dated list of switchings."""

from jaxtopo.tracking.report import Tracking
from jaxtopo.tracking.tracker import Tracker
from jaxtopo.tracking.workflow import track

__all__ = ["Tracker", "Tracking", "track"]
