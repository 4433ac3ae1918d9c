"""Figures. None opens a window or changes matplotlib's settings."""

from jaxtopo.reports.plots.calibration import plot_calibration
from jaxtopo.reports.plots.figures import require_writable, save_figure
from jaxtopo.reports.plots.scores import plot_errors
from jaxtopo.reports.plots.topology import plot_topology

__all__ = ["plot_calibration", "plot_errors", "plot_topology", "require_writable", "save_figure"]
