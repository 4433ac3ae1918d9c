"""Draws of whole topologies from the posterior, which answer questions that its marginals cannot."""

import warnings
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxtopo.constants import CONSTANTS
from jaxtopo.costs import Objective
from jaxtopo.errors import InputError
from jaxtopo.grid import Grid, GridArrays
from jaxtopo.inference import diagnostics
from jaxtopo.inference.chains import Drawn, Plan, run_chains
from jaxtopo.inference.moves import Move, open_point
from jaxtopo.inference.posing import Posed, opened, pose, require_numbers
from jaxtopo.inference.target import Target
from jaxtopo.support.arrays import checked, namespace, require, to_jax
from jaxtopo.support.derivatives import refused

_MOST_R_HAT = 1.05


class Draws(eqx.Module):
    """Topologies drawn from a posterior. Under `vmap`, everything has the batch's axes in front.

    Attributes:
        b: Zeros and ones.
        cost: Each draw's negative log-probability, but for a constant.
        ok: False if a number was not finite, or if no topology keeps to the prior's pins.
    """

    b: Float[Array, "chains draws lines"]
    cost: Float[Array, "chains draws"]
    ok: Bool[Array, ""]

    @property
    def probability(self) -> Float[Array, " lines"]:
        """The share of draws in which each line is closed."""
        return to_jax(self._values.mean(axis=(-3, -2)))

    @property
    def r_hat(self) -> Float[Array, " lines"]:
        """Each line's split R-hat. Above 1.01, draw more; above 1.05, the chains have not mixed."""
        return to_jax(diagnostics.r_hat(self._values))

    @property
    def effective_size(self) -> Float[Array, " lines"]:
        """How many independent draws all chains together are worth, for each line's probability."""
        return to_jax(diagnostics.effective_size(self._values))

    @property
    def _values(self) -> Any:
        return namespace(self.b).asarray(self.b)

    def distinct(self) -> tuple[Float[np.ndarray, "topologies lines"], Float[np.ndarray, " topologies"]]:
        """Each topology of one run once, the commonest first, and its share of the draws. Not under `jit`."""
        topologies, counts = np.unique(
            self._of_one_run().reshape(-1, self.b.shape[-1]), axis=0, return_counts=True
        )
        order = np.argsort(-counts, kind="stable")
        return topologies[order], counts[order] / counts.sum()

    def to_arviz(self, grid: Grid | None = None) -> Any:
        """One run as ArviZ holds draws, which takes the extra `arviz`. With `grid`, lines have names."""
        import arviz
        import xarray

        b, names = self._of_one_run(), {} if grid is None else {"line": list(grid.line_names)}
        steps = {"chain": np.arange(len(b)), "draw": np.arange(b.shape[1])}
        posterior = {"b": (("chain", "draw", "line"), b[..., : grid and grid.n_lines])}
        tree = xarray.DataTree.from_dict(
            {
                "posterior": xarray.Dataset(posterior, steps | names),
                "sample_stats": xarray.Dataset({"lp": (("chain", "draw"), -np.asarray(self.cost))}, steps),
            }
        )
        # Python 3.11 gets an ArviZ that still has a class of its own.
        return arviz.from_datatree(tree) if arviz.__version__.startswith("0.") else tree

    def _of_one_run(self) -> Float[np.ndarray, "chains draws lines"]:
        if self.b.ndim > 3:
            raise InputError("these are the draws of many runs; take one with jax.tree.map")
        return np.asarray(self.b)


def sample(
    key: PRNGKeyArray,
    likelihood: Objective,
    prior: Objective | None = None,
    *,
    grid: Grid | GridArrays | None = None,
    draws: int = 1000,
    chains: int = 4,
    warm_up: int = 100,
    meshed: bool = False,
    moves: Sequence[Move] = (open_point,),
    ladder: ArrayLike | Sequence[float] = (1.0,),
    temperature: ArrayLike | None = None,
) -> Draws:
    """Draw topologies by exp(-likelihood / temperature - prior), in one loop that `jit` and `vmap` take.

    It is the distribution whose marginals `posterior` estimates. Outside a trace it warns if the chains have
    not mixed. Draws have no derivative; `log_evidence` has.

    Args:
        key: The source of all randomness.
        likelihood: As for `posterior`. If it has parameters, each likely topology gets a fit of its own.
        prior: Any cost, by default flat. If it has `bounds()`, they pin lines.
        grid: The candidate lines, for a likelihood that is not built in and has no attribute `grid`.
        draws: For each chain. Between two, each move is made as often as the grid has loops.
        chains: They start at other topologies, so that `Draws.r_hat` can compare them.
        warm_up: The draws that are thrown away.
        meshed: Whether loops may be closed, in any number.
        moves: What the chains do in turn; see `jt.moves`.
        ladder: Rising temperatures, from 1. Each chain then has a copy at each, and they swap topologies.
            That helps where a prior or a likelihood walls off topologies that are all likely.
        temperature: As for `posterior`.
    """
    posed = pose(
        likelihood, prior, grid, meshed=meshed, temperature=temperature, tolerance=CONSTANTS.tolerance
    )
    ladder = checked("ladder", ladder, (None,))  # type: ignore[arg-type]
    require(ladder, lambda t: len(t) and t[0] == 1 and (np.diff(t) > 0).all(), "ladder must rise from 1")
    if callable(moves) or not moves or not all(map(callable, moves)):
        raise InputError("moves must be a list of one function or more, such as [jt.moves.open_point]")
    drawn, ok = _sampled(key, posed, tuple(moves), ladder, planned(chains, draws, warm_up))
    require_numbers(prior, drawn.spoilt)
    found = Draws(drawn.b, drawn.cost, ok)
    if namespace(found) is np and ok and (worst := float(np.max(np.asarray(found.r_hat)))) > _MOST_R_HAT:
        warnings.warn(
            f"the chains have not mixed: R-hat is {worst:.2f}. Draw more, or give a ladder or more moves",
            stacklevel=2,
        )
    return found


def planned(chains: int, draws: int, warm_up: int) -> Plan:
    """These counts, once they are known to make sense."""
    for name, count, least in (("chains", chains, 1), ("draws", draws, 4), ("warm_up", warm_up, 0)):
        if not isinstance(count, Integral) or count < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {count!r}")
    return Plan(int(chains), int(draws), int(warm_up))


@eqx.filter_jit
def _sampled(
    key: PRNGKeyArray, posed: Posed, moves: tuple[Move, ...], ladder: Float[Array, " levels"], plan: Plan
) -> tuple[Drawn, Bool[Array, ""]]:
    arrays, rest = eqx.partition((opened(posed.question), ladder), eqx.is_inexact_array)
    question, ladder = eqx.combine(refused(arrays, "draws have no derivative; log_evidence has"), rest)
    for_starts, for_chains = jax.random.split(key)
    target = Target.of(question, question, starts := posed.starts(for_starts))
    first = target.found.b if target.found else question.space.nearest(starts[0])
    drawn = run_chains(for_chains, target.cost, question.space, posed.grid, first, moves, ladder, plan)
    kept = jax.vmap(question.space.holds)(drawn.b[:, -1]).all()
    return drawn, kept & jnp.isfinite(drawn.cost).all() & ~drawn.spoilt
