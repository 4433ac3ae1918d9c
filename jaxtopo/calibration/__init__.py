"""From a grid and its meter export to a factor on every line's impedance."""

from jaxtopo.calibration.report import Calibration
from jaxtopo.calibration.workflow import calibrate

__all__ = ["Calibration", "calibrate"]
