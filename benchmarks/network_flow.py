"""pandapower's power flow for many times at once: on its own admittances, and checked against `runpp`."""

from typing import Any, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd
from jaxtyping import Complex, Float
from scipy.sparse.linalg import splu

Net: TypeAlias = Any
Profiles: TypeAlias = dict[tuple[str, str], Float[np.ndarray, "times elements"]]

_INJECTION = {("load", "p_mw"): -1, ("load", "q_mvar"): -1j, ("sgen", "p_mw"): 1, ("sgen", "q_mvar"): 1j}
_SOURCE = ("ext_grid", "vm_pu")
_TOLERANCE_PU, _MAX_SWEEPS = 1e-10, 200


def solve_voltages(net: Net, profiles: Profiles) -> pd.DataFrame:
    """Magnitudes at the load buses, with each (table, column) of `net` following its profile.

    Loads must be of constant power, and only external grids may hold a voltage: else the check fails.
    """
    buses, times = sorted(set(net.load.bus)), len(next(iter(profiles.values())))
    _run_at(net, profiles, 0)
    voltage = np.abs(_all_times(net, profiles, times)[net._pd2ppc_lookups["bus"][buses]]).T
    for time in (times // 2, times - 1):
        _run_at(net, profiles, time)
        np.testing.assert_allclose(voltage[time], net.res_bus.vm_pu[buses], rtol=0, atol=1e-6)
    return pd.DataFrame(voltage, columns=buses)


def _run_at(net: Net, profiles: Profiles, time: int) -> None:
    for (table, column), values in profiles.items():
        net[table][column] = values[time]
    # For three solves, compiling would take longer than it saves.
    pp.runpp(net, numba=False)


def _all_times(net: Net, profiles: Profiles, times: int) -> Complex[np.ndarray, "nodes times"]:
    """Iterate V = Y⁻¹ (conj(S / V) − Y₀ V₀), starting from `net` as solved at the first time."""
    model, node = net._ppc["internal"], net._pd2ppc_lookups["bus"]
    voltage, power = (np.repeat(model[name][:, None], times, axis=1) for name in ("V", "Sbus"))
    for (table, column), values in profiles.items():
        live = net[table].in_service.to_numpy()
        elements, values = net[table][live], values[:, live]
        if (table, column) == _SOURCE:
            voltage[node[elements.bus]] *= (values / values[0]).T
        else:
            change = _INJECTION[table, column] * (values - values[0]) * elements.scaling.to_numpy()
            np.add.at(power, node[elements.bus], change.T / model["baseMVA"])
    free, held, admittance = model["pq"], model["ref"], model["Ybus"].tocsr()
    factor, fed = splu(admittance[free][:, free].tocsc()), admittance[free][:, held] @ voltage[held]
    for _ in range(_MAX_SWEEPS):
        before = voltage[free]
        voltage[free] = factor.solve(np.conj(power[free] / before) - fed)
        if np.abs(voltage[free] - before).max() < _TOLERANCE_PU:
            return np.asarray(voltage)
    raise pp.LoadflowNotConverged(f"no convergence in {_MAX_SWEEPS} sweeps")
