"""Which likelihood and which search a grid gets, by its size and its loops."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxtopo.costs import Cost
from jaxtopo.errors import InputError, some
from jaxtopo.grid import Grid
from jaxtopo.grid.graph import build_graph, on_closed_loop
from jaxtopo.inference.posterior import Posterior, default_starts, posterior, temperature_for
from jaxtopo.likelihoods import FieldLikelihood, RadialFieldLikelihood
from jaxtopo.loads import LoadSpectrum
from jaxtopo.priors import BernoulliPrior, LastStatePrior
from jaxtopo.readings import Readings
from jaxtopo.verification.halves import switched_lines
from jaxtopo.verification.ties import nearest_to_records
from jaxtopo.verification.unrecorded import unrecorded_line

Topology: TypeAlias = Literal["auto", "radial", "meshed"]

DENSE_BUSES = 400
"""Up to this size, closed loops are considered. Beyond it nothing quadratic in the buses is built."""

_LONG_WINDOW = 500
# The prior cost of each loop more, or fewer, than the records have: odds of about 400 to 1.
_LOOP_COST = 6.0
# Among exact ties the search should meet the recorded state first. This is too weak to matter otherwise.
_TIE_BREAK = 0.4995


class Outcome(NamedTuple):
    """The posterior, the topology to report, the lines that nothing could judge, and what was assumed."""

    found: Posterior
    closed: Bool[np.ndarray, " lines"]
    unjudged: Bool[np.ndarray, " lines"]
    notes: list[str]


class _LoopPrior(Cost):
    recorded_count: Float[Array, ""]

    def __call__(self, b: Float[Array, " lines"]) -> Float[Array, ""]:
        return _LOOP_COST * jnp.abs(b.sum() - self.recorded_count)


def infer(grid: Grid, loads: LoadSpectrum, readings: Readings, topology: Topology) -> Outcome:
    """Search the trees with the linear-time likelihood; then, if loops may be closed, with the dense one."""
    probability = grid.line_values("prior")
    records = LastStatePrior(grid.recorded, _TIE_BREAK)
    nothing = np.zeros(grid.n_lines, dtype=bool)
    standing = on_closed_loop(grid.source, grid.ends, grid.recorded)
    pinned_loop = on_closed_loop(grid.source, grid.ends, probability == 1)
    if topology == "radial" and pinned_loop.any():
        names = some(np.array(grid.line_names)[pinned_loop])
        raise InputError(f"no radial topology exists, as lines that cannot open form a loop: {names}")

    radial = RadialFieldLikelihood(grid, loads, readings)
    large = grid.n_buses > DENSE_BUSES
    # On a large grid a random tree is many costly moves from any good one, so it is no use as a start.
    # A long window makes each move costly too, and leaves few false optima.
    effort = 2 if large else 4 if readings.samples > _LONG_WINDOW else 10
    starts = default_starts(jax.random.key(0), radial, effort)
    tree_prior = BernoulliPrior(np.where(pinned_loop, 0.5, probability)) + records
    search = partial(posterior, prior=tree_prior, expansions=2 * effort)
    tree = search(radial, starts=starts)

    def checked(found: Posterior, unjudged: Bool[np.ndarray, " lines"], notes: list[str]) -> Outcome:
        """The outcome, after the tests of fit that take more than one likelihood."""
        nearby = partial(search, starts=jnp.tile(tree.b, (effort, 1)), expansions=2)
        # Trees say nothing about a closed loop: which of its lines they open is a matter of chance.
        looped = standing | on_closed_loop(grid.source, grid.ends, np.asarray(found.b) > 0)
        suspects = grid.ends[switched_lines(nearby, tree.likelihood, loads, readings) & ~looped]
        if not (large or looped.any() or suspects.size) and (pair := unrecorded_line(found)):
            suspects = np.array(pair)
            names = " and ".join(f'"{grid.bus_names[bus]}"' for bus in pair)
            notes = [f"Buses {names} read as if a line joined them, but the grid has none.", *notes]
        marked = np.isin(np.arange(grid.n_buses), suspects)
        found = replace(found, misfit=found.misfit + marked * (1 + found.misfit.max()))
        return Outcome(found, nearest_to_records(found, tree_prior), unjudged, notes)

    if topology == "radial":
        return checked(tree, nothing, [])
    if topology == "auto" and large:
        note = f"Above {DENSE_BUSES} buses a grid is taken to be radial, unless --topology is meshed."
        looped = standing | pinned_loop
        kept = " The lines on its recorded loops are not judged." if looped.any() else ""
        return checked(tree, looped, [note + kept])

    dense = FieldLikelihood(grid, loads, readings).with_scales(tree.likelihood.scales)
    reference = build_graph(grid.source, grid.ends, grid.recorded)
    count = grid.n_radial + grid.recorded[reference.chords].sum()
    prior = BernoulliPrior(probability) + records + _LoopPrior(jnp.asarray(float(count)))
    b = np.asarray(tree.b)
    if topology == "auto" and not (standing | pinned_loop).any():
        candidates = np.vstack(
            [b, *(np.where(np.arange(len(b)) == line, 1, b) for line in np.flatnonzero(b == 0))]
        )
        if _costs(dense, prior, jnp.asarray(candidates), temperature_for(dense)).argmin() == 0:
            return checked(tree, nothing, [])

    found = posterior(dense, prior, meshed=True, starts=np.maximum(b, standing), expansions=effort)
    loops = round(float(found.b.sum())) - grid.n_radial
    notes = [f"Closed loops: {loops} found, {count - grid.n_radial} in the records."]
    return checked(found, nothing, notes if loops or standing.any() else [])


@eqx.filter_jit
def _costs(
    likelihood: Cost, prior: Cost, candidates: Float[Array, "candidates lines"], temperature: float
) -> Array:
    return jax.lax.map(lambda b: likelihood(b) / temperature + prior(b), candidates)
