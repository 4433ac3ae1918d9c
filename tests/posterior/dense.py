"""The Gaussian of real readings by nodal analysis, in NumPy. `cost` shares no code with the product."""

import equinox as eqx
import jax
import numpy as np
import scipy.stats

from jaxtopo.constants import CONSTANTS
from jaxtopo.likelihoods.field.customers import layout_of
from jaxtopo.likelihoods.field.problem import pack
from jaxtopo.likelihoods.field.series import series_of
from jaxtopo.likelihoods.field.variances import Variances
from jaxtopo.likelihoods.field.window import Columns
from jaxtopo.physics.linear import Kind
from tests import phase_oracle

BANDS, WIDTH = 2, 3


def random_model(problem, meters, phases, seed=0):
    """Any variances and columns at all, for the first `meters` customers."""
    rng, count, kind = np.random.default_rng(seed), problem.meters, np.asarray(problem.kind)
    real, phased = np.arange(count) < meters, phases > 1

    def draw(size, *shape):
        return size * rng.uniform(0.3, 1, shape)

    moving = np.isin(kind, [Kind.REGULATOR, Kind.SOURCE, Kind.UPSTREAM]) * phased
    variances = Variances(
        active=draw(1e-4, BANDS, count) * real,
        reactive=draw(1e-4, BANDS, count) * real,
        premises=draw(1e-2, BANDS, count) * real * phased,
        shared=draw(1e-2, BANDS, 3, 2, count) * real,
        expected=draw(0.05, 2, count) * real,
        ratio=draw(0.5, count),
        service=draw(0.05, count),
        noise=draw(1e-6, BANDS, count),
        drop=draw(1e-5, BANDS, len(kind), 2)
        * np.column_stack([moving, (kind > 0) & (kind <= Kind.UPSTREAM)]),
        stretch=np.ones(len(kind)),
    )
    # A transformer's ratio is fixed, and so shows only in the first band.
    variances.drop[1:, kind == Kind.TRANSFORMER] = 0
    columns = Columns(
        4e-3 * rng.standard_normal((BANDS, count, WIDTH)), draw(0.02, BANDS, 2, count, WIDTH) * real[:, None]
    )
    return variances, columns, np.asarray(problem.window.metered), np.full(BANDS, 1.0 * WIDTH)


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


def cost(circuit, meters, premises, variances, columns, metered, _):
    """The negative log-density, without its constant."""
    count, seen, total = len(meters), metered[: len(meters)], 0.0
    read, pushed = map(
        np.array, zip(*(circuit.port(meter.bus, meter.phase) for meter in meters), strict=True)
    )
    z = 2 * read @ pushed.T
    by_load = np.hstack(
        [z.real + z.imag * variances.ratio[:count] + np.diag(variances.service[:count]), z.imag]
    )

    def shaken(responses, apart, together):
        each = read @ responses
        whole = each.sum(axis=1).real
        return apart * (each @ each.conj().T).real + together * np.outer(whole, whole)

    for band in range(BANDS):
        active, reactive, amplitude, noise = (
            getattr(variances, name)[band, :count] for name in ("active", "reactive", "premises", "noise")
        )
        patterns = variances.shared[band, ..., :count].reshape(3, -1)
        loads = np.diag(np.append(active, reactive)) + patterns.T @ patterns
        loads[:count, :count] += np.outer(amplitude, amplitude) * np.equal.outer(premises, premises)
        sigma = by_load @ loads @ by_load.T + np.diag(noise)
        movers = [*circuit.series, *circuit.sources, sum(circuit.sources)]
        sigma += sum(shaken(one, *sizes) for one, sizes in zip(movers, variances.drop[band], strict=False))
        consumed = columns.power[band, :, :count].reshape(2 * count, WIDTH).copy()
        consumed[:, 0] += (band == 0) * variances.expected[:, :count].ravel()
        residual = (columns.voltage[band, :count] + by_load @ consumed)[seen]
        total -= scipy.stats.multivariate_normal(cov=sigma[np.ix_(seen, seen)]).logpdf(residual.T).sum()
    return total - 0.5 * np.log(2 * np.pi) * BANDS * WIDTH * seen.sum()


@eqx.filter_jit
def costs(problem, model, topologies):
    """The product's own, to compare with."""
    cost = problem.evaluator.given_parameters(problem.scale, problem.max_loops, *model)
    return jax.lax.map(lambda b: cost(problem.completed(b)), topologies)


def both_ways(grid, loads, readings, meters, loops):
    """A layout, and its problem for each evaluator."""
    layout, series = layout_of(grid, loads, meters), series_of(readings, np.zeros(()), CONSTANTS)
    return layout, [pack(layout, series, size, max_loops=loops) for size in (32, None)]


def cut_to(model, problem):
    """A model of the dense problem, without the padding that this one lacks."""
    (variances, columns, metered, counts), count, links = model, problem.meters, len(problem.kind)
    by_customer = jax.tree.map(lambda part: part[..., :count], variances)
    variances = by_customer._replace(drop=variances.drop[:, :links], stretch=variances.stretch[:links])
    return variances, Columns(*(part[..., :count, :] for part in columns)), metered[:count], counts
