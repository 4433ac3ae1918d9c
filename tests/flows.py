"""The library's own power flow on an imported grid, for comparison with the engine of its format."""

import numpy as np

import jaxtopo as jt


def voltages(grid, buses):
    """The complex per-unit voltages of phases a, b and c at these buses, in the recorded state."""
    flow = jt.three_phase_flow(grid, grid.recorded, tolerance=1e-10)
    assert flow.converged.all()
    return np.asarray(flow.voltage_pu)[0, [grid.bus_index(str(bus)) for bus in buses]]
