"""From a grid and its meter export to a factor on every line's impedance."""

from jaxtopo.analyses.calibrate.report import Calibration
from jaxtopo.analyses.calibrate.workflow import calibrate

__all__ = ["Calibration", "calibrate"]
