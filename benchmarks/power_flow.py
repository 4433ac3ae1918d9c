"""Many power flows on IEEE 123, in one phase and three, beside power-grid-model. Each has one core."""

import os
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import power_grid_model as pgm
from jaxtyping import Array, Float

import jaxtopo as jt
from benchmarks.harness import SEED, Rows
from experiments._inputs import Settings
from jaxtopo.io.grids.wirings import line_wiring

_TOLERANCE = 1e-8
_ZERO_SEQUENCE = 3
# Its other methods are linear approximations, which cannot reach that tolerance.
_METHODS = ("iterative_current", "newton_raphson")


def measure(settings: Settings) -> Rows:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jt.start_up(cache=False)
    grid, flows = jt.feeder("ieee123"), settings.size(20_000, quick=200)
    loaded = np.flatnonzero(grid.bus_values("load_kw"))
    nominal = np.stack([grid.bus_values(field)[loaded] for field in ("load_kw", "load_kvar")])
    for phases in (1, 3):
        shares = np.random.default_rng(SEED).uniform(0.2, 1, (2, flows, len(loaded), phases))
        loads = shares * nominal[:, None, :, None] / phases
        theirs = _power_grid_model(grid, loaded, loads)
        exact = theirs("newton_raphson", 1e-12)
        solvers = {f"power-grid-model, {method}": partial(theirs, method, _TOLERANCE) for method in _METHODS}
        solvers["jaxtopo"] = partial(jax.jit(partial(_jaxtopo, grid, loaded)), 1.0 * grid.recorded, loads)
        results = {name: _cpu_timed(solver) for name, solver in solvers.items()}
        fastest = min(seconds for name, (_, seconds) in results.items() if name != "jaxtopo")
        for name, ((magnitude, angle), seconds) in results.items():
            error = np.abs(magnitude * np.exp(1j * angle) - exact[0] * np.exp(1j * exact[1])).max()
            yield {
                "phases": phases,
                "solver": name,
                "cpu_microseconds_a_flow": 1e6 * seconds / flows,
                "largest_error_pu": float(error),
                "times_their_fastest": fastest / seconds,
            }


def _cpu_timed(solver: Callable[[], Any]) -> tuple[list[np.ndarray], float]:
    """The result, and the least processor time of three calls. The first compiles."""
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = [np.asarray(part) for part in solver()]
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def _jaxtopo(
    grid: jt.Grid, loaded: np.ndarray, b: Float[Array, " lines"], loads: Float[Array, "2 flows loads phases"]
) -> tuple[Array, Array]:
    _, flows, _, phases = loads.shape
    if phases == 1:
        p, q = jnp.zeros((2, flows, grid.n_buses)).at[..., loaded].set(loads[..., 0])
        voltage = jt.power_flow(grid, b, p, q, tolerance=_TOLERANCE).voltage_pu
    else:
        ohms = (complex(line.r_ohm, line.x_ohm) for line in grid.lines)
        wirings = (line_wiring(z, _ZERO_SEQUENCE * z) for z in ohms)
        coupled = jt.Grid(
            grid.buses, (replace(ln, wiring=w) for ln, w in zip(grid.lines, wirings, strict=True))
        )
        columns = [(grid.bus_names[bus], jt.Load(phase, 1)) for bus in loaded for phase in "abc"]
        p, q = loads.reshape(2, flows, -1)
        voltage = jt.three_phase_flow(coupled, b, p, q, loads=columns, tolerance=_TOLERANCE).voltage_pu
    return jnp.abs(voltage), jnp.angle(voltage)


def _power_grid_model(
    grid: jt.Grid, loaded: np.ndarray, loads: Float[np.ndarray, "2 flows loads phases"]
) -> Callable[[str, float], tuple[np.ndarray, np.ndarray]]:
    """Its quickest form: one batch, with columns in and only the voltages out."""
    symmetric, data = loads.shape[-1] == 1, dict[Any, Any]()
    kind: Any = "sym_load" if symmetric else "asym_load"

    def add(component: Any, count: int, **columns: Any) -> None:
        table = pgm.initialize_array(pgm.DatasetType.input, component, count)
        for name, values in {"id": sum(map(len, data.values())) + np.arange(count), **columns}.items():
            table[name] = values
        data[component] = table

    r, x, (start, end) = grid.line_values("r_ohm"), grid.line_values("x_ohm"), grid.ends.T
    series = {"r1": r, "x1": x, "r0": _ZERO_SEQUENCE * r, "x0": _ZERO_SEQUENCE * x}
    states = dict.fromkeys(("from_status", "to_status"), grid.recorded)
    add("node", grid.n_buses, u_rated=1000 * grid.bus_values("kv"))
    add("line", grid.n_lines, from_node=start, to_node=end, c1=0, tan1=0, c0=0, tan0=0, **series, **states)
    add("source", int(grid.source.sum()), node=np.flatnonzero(grid.source), status=1, u_ref=1, sk=1e20)
    add(kind, len(loaded), node=loaded, status=1, type=0, p_specified=0, q_specified=0)
    model, (p, q) = pgm.PowerGridModel(data), 1000 * (loads[..., 0] if symmetric else loads)
    options: dict[str, Any] = {
        "symmetric": symmetric,
        "update_data": {kind: {"p_specified": p, "q_specified": q}},
        "output_component_types": {"node": ["u_pu", "u_angle"]},
        "threading": -1,
    }

    def solve(method: str, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        nodes = model.calculate_power_flow(calculation_method=method, error_tolerance=tolerance, **options)[
            "node"
        ]
        return nodes["u_pu"], nodes["u_angle"]

    return solve
