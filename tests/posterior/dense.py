"""The Gaussian of real readings from nodal analysis, in dense NumPy. It shares no code with the product."""

import numpy as np
import scipy.fft
import scipy.stats

from jaxtopo.likelihoods.field.variances import Variances
from tests import phase_oracle


def random_variances(grid, likelihood, meters, seed=0):
    """Any values at all, for `meters` customers. Only the errors of the lengths are left out."""
    rng = np.random.default_rng(seed)
    bands, customers = likelihood.window.gap_noise.shape
    outlets, real = len(likelihood.customers.outlet_bus), np.arange(customers) < meters

    def draw(size, *shape):
        return size * rng.uniform(0.3, 1, (bands, *shape))

    shared = likelihood.customers.shared
    crowded = 0 if shared is None else np.asarray(shared)
    taps = draw(1e-6, grid.n_lines, 2) * np.column_stack([np.ones(grid.n_lines), grid.tapped])
    sources = draw(1e-5, grid.source.sum() + 1, 2) * [likelihood.circuit.phases > 1, 1]
    return Variances(
        noise=draw(1e-6, customers),
        errors=draw(0, customers),
        own=draw(1e-4, 3, customers) * np.array([1, 1, 0.2])[:, None] * real,
        shared=draw(1e-2, 3, 2, customers) * real,
        service=draw(0.05, customers),
        transformer=draw(0.05, outlets) * crowded,
        transformer_drop=draw(1e-6, outlets) * crowded,
        spread=draw(1e-5, 2, grid.n_buses),
        drop=np.hstack([taps, sources]),
        stretch=np.ones(grid.n_lines),
        loading=np.ones((grid.n_buses, 2, bands)),
        length=np.zeros((grid.n_lines, 2, bands)),
    )


class OnePhase:
    """Responses of the relative complex voltages, from the Laplacian."""

    def __init__(self, grid, b):
        full, free = grid.incidence(), ~grid.source
        weights = b / (grid.impedance_pu[0] + 1j * grid.impedance_pu[1])
        self.z = np.zeros((grid.n_buses, grid.n_buses), complex)
        self.z[np.ix_(free, free)] = np.linalg.inv(((full.T * weights) @ full)[np.ix_(free, free)])
        series = self.z @ full.T * weights
        self.series = list(series.T[..., None])
        self.sources = list((np.eye(grid.n_buses) - series @ full).T[grid.source, :, None])
        self.grid = grid

    def port(self, bus, phase):
        """What a meter reads of the voltages, and the voltages that a unit of conj(S) gives there."""
        row = np.eye(self.grid.n_buses)[self.grid.bus_index(bus)]
        return row, self.z @ row


class ThreePhases:
    """The same from nodal analysis with branch currents, about the voltages at no load."""

    def __init__(self, grid):
        self.grid = grid
        self.nodes, entries, self.size = phase_oracle.equations(grid)
        self.solve = phase_oracle.dense_solver(entries, self.size)
        self.volts = phase_oracle.power_flow(grid, [])
        self.sources = [
            self._responses([(self.nodes[name, phase], self.volts[name, phase]) for phase in "abc"])
            for name in np.array(grid.bus_names)[grid.source]
        ]
        self.series, row = [], len(self.nodes)
        for line in grid.lines:
            phases = (line.wiring.to_phases if line.wiring else "abc") * line.closed
            rows = [(row + i, self.volts[line.to_bus, phase]) for i, phase in enumerate(phases)]
            self.series.append(self._responses(rows))
            row += len(phases)

    def _responses(self, entries):
        known = np.zeros((self.size, len(entries)), complex)
        for column, (row, value) in enumerate(entries):
            known[row, column] = value
        return self.solve(known)[: len(self.nodes)]

    def port(self, bus, phase):
        row = np.zeros(len(self.nodes), complex)
        if len(phase) == 2:
            row[[self.nodes[bus, one] for one in phase]] = 1, -1
            row /= self.volts[bus, phase[0]] - self.volts[bus, phase[1]]
        else:
            phases = self.grid.bus_phases[self.grid.bus_index(bus)] if len(phase) != 1 else phase
            for one in phases:
                row[self.nodes[bus, one]] = 1 / len(phases) / self.volts[bus, one]
        fed = not self.grid.source[self.grid.bus_index(bus)]
        return row, fed * self._responses(list(enumerate(3 * row.conj()))).sum(axis=1)


def cost(circuit, meters, voltage, consumed, variances):
    """The negative log-density, for `consumed` of shape (times, 2 · meters) in kW and kvar."""
    grid, times, count = circuit.grid, len(voltage), len(meters)
    read, pushed = map(
        np.array, zip(*(circuit.port(meter.bus, meter.phase) for meter in meters), strict=True)
    )
    even = np.array([circuit.port(name, "abc")[1] for name in grid.bus_names])
    places = [(meter.bus, meter.phase) for meter in meters]
    outlets = np.array([[place == other for other in dict.fromkeys(places)] for place in places], float)
    seen = np.isfinite(voltage[0])

    def response(pushed):
        z = 2 * read @ pushed.T
        return np.hstack([z.real, z.imag])

    def shaken(responses, apart, together):
        each = read @ responses
        whole = each.sum(axis=1).real
        return apart * (each @ each.conj().T).real + together * np.outer(whole, whole)

    voltage, consumed = (scipy.fft.dct(part, axis=0, norm="ortho") for part in (voltage**2 - 1, consumed))
    band = np.append(0, np.log2((times - 1) / np.arange(1, times)).astype(int) + 1)
    total = 0.0
    for index in np.unique(band):
        v = Variances(*(part[index] if len(part) == len(variances.noise) else None for part in variances))
        line, shared = np.diag(v.service[:count]), outlets * v.transformer[: outlets.shape[1]] @ outlets.T
        by_load = response(pushed) + np.hstack([line + shared, 0.3 * line + shared])
        pp, qq, pq = map(np.diag, v.own[:, :count])
        patterns = v.shared[..., :count].reshape(3, -1)
        sigma = by_load @ (np.block([[pp, pq], [pq, qq]]) + patterns.T @ patterns) @ by_load.T
        sigma += response(even) * v.spread.ravel() @ response(even).T + np.diag(v.noise[:count])
        sigma += outlets * v.transformer_drop[: outlets.shape[1]] @ outlets.T
        movers = [*circuit.series, *circuit.sources, sum(circuit.sources)]
        sigma += sum(shaken(one, *sizes) for one, sizes in zip(movers, v.drop, strict=True))
        residual = voltage[band == index] + consumed[band == index] / 1000 @ by_load.T
        total -= (
            scipy.stats.multivariate_normal(cov=sigma[np.ix_(seen, seen)]).logpdf(residual[:, seen]).sum()
        )
    return total
