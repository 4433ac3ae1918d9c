"""The price of every move of a subtree to another place, all at once, from the quadratic around a fit.

Moving the meters U changes the response by C = U δᵀ + γ Uᵀ + U M Uᵀ. Here γ is how differently all meters
respond to a current at the new place, δ how differently that place responds to theirs, and M keeps the
subtree's own response as it was, but for its line, which is fitted. Each has a column for each phase.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.special import log_ndtr

from jaxtopo.inference.growth.fitting import Fit, gram
from jaxtopo.inference.growth.tree import LEAST_OHM

_Blocks: TypeAlias = Float[np.ndarray, "3 3 #some #nodes"]
_Table: TypeAlias = Float[np.ndarray, "some nodes"]

_AT_ONCE = 64


class Prices(NamedTuple):
    """For each subtree and each target, the cost of hanging it there. The last axis is (at it, on its line).

    Attributes:
        cost: In nats at the fit's temperature. On a line, it is of the integral over the ohms along that.
        share: How far down that line the best place is.
        ohm: The subtree's own line then.
    """

    cost: Float[np.ndarray, "nodes nodes 2"]
    share: Float[np.ndarray, "nodes nodes"]
    ohm: Float[np.ndarray, "nodes nodes 2"]


def prices(fit: Fit) -> Prices:
    """Whether a move is possible is not looked at."""
    nodes, pricing = np.arange(len(fit.tree.ohm)), Pricing(fit)
    parts = [pricing.of(some) for some in np.array_split(nodes, -(-len(nodes) // _AT_ONCE))]
    return Prices(*map(np.concatenate, zip(*parts, strict=True)))


class Terms(NamedTuple):
    """A move costs slope + curvature / 2 + s (own_slope + mixed) + s² own / 2, with s more ohms."""

    slope: _Table
    curvature: _Table
    mixed: _Table
    own_slope: _Table
    own: _Table


class Pricing:
    """Tables of the products of all places with each other. The source is the last place."""

    def __init__(self, fit: Fit) -> None:
        tree, (_, precision, currents, mixed, *_) = fit.tree, fit.quadratic
        self._fit, self._shared = fit, np.pad(tree.shared, (0, 1), constant_values=-1)
        self._depth = np.pad((fit.coupling * tree.ohm) @ tree.above.T, ((0, 0), (0, 0), (0, 1)))
        paths = self._shared[:, : tree.meters]
        self._to = to = np.ascontiguousarray(np.moveaxis(self._depth[fit.phase, :, paths], -1, 0))
        self._of = of = np.ascontiguousarray(self._depth[:, fit.phase, paths])
        self._places = gram(to, precision, to), gram(of, currents, of), gram(to, mixed, of)
        self._along = [_twice(table, tree.parent[None]) for table in self._places]

    def of(self, some: Int[np.ndarray, " some"]) -> Prices:
        """The rows of these subtrees."""
        tree, temperature = self._fit.tree, self._fit.temperature
        there, along, source = self.terms(some)
        low = there.slope + there.curvature / 2, there.own_slope + there.mixed
        ends = source.slope + source.curvature / 2, source.own_slope + source.mixed
        high = [np.hstack(pair)[:, tree.parent] for pair in zip(low, ends, strict=True)]
        own, depth = np.maximum(there.own, 1e-12), np.append(tree.depth, 0)

        def at(share: _Table | float) -> tuple[_Table, _Table]:
            """The cost with the best line that is not negative, and that line."""
            fixed, slope = (share * one + (1 - share) * other for one, other in zip(low, high, strict=True))
            kept = depth[some, None] - depth[tree.parent] - share * tree.ohm
            deeper = np.maximum(-slope / own, np.minimum(tree.ohm[some, None], 0) - kept)
            cost = fixed - along.curvature * share * (1 - share) / 2 + deeper * (slope + deeper * own / 2)
            return cost / temperature, np.maximum(kept + deeper, LEAST_OHM)

        # With the line fitted, the cost along a target's line is a parabola.
        bend = np.maximum(along.curvature - along.mixed**2 / own, 1e-6)
        rise = low[0] - low[1] ** 2 / (2 * own) - high[0] + high[1] ** 2 / (2 * own)
        vertex, width = 0.5 - rise / bend, np.sqrt(temperature / bend)
        share = np.clip(vertex, 0, 1)
        (on_node, node_ohm), (on_line, line_ohm) = at(1.0), at(share)
        on_line -= log_mass(vertex, width) + np.log(np.maximum(tree.ohm, 1e-9))
        return Prices(np.stack([on_node, on_line], -1), share, np.stack([node_ohm, line_ohm], -1))

    def terms(self, some: Int[np.ndarray, " some"]) -> tuple[Terms, Terms, Terms]:
        """From each subtree's fork to each node; along each node's line; and from the fork to the source."""
        parent, tables = self._fit.tree.parent, self._tables(some)
        forks, nodes = parent[some, None], np.arange(len(parent))[None]
        return (
            self._terms(some, *tables, forks, nodes),
            self._terms(some, *tables, parent[None], nodes, self._along),
            self._terms(some, *tables, forks, np.array([[-1]])),
        )

    def _terms(
        self,
        some: np.ndarray,
        own: list[_Blocks],
        tables: list[np.ndarray],
        start: np.ndarray,
        end: np.ndarray,
        places: list[_Blocks] | None = None,
    ) -> Terms:
        rows = np.arange(len(some))[:, None]
        own_gradient, own_precision, own_currents, own_mixed = own
        slopes, to_precision, of_currents, of_mixed, to_mixed = (
            table[..., rows, end] - table[..., rows, start] for table in tables
        )
        to_to, of_of, to_of = places or [_twice(table, start, end) for table in self._places]
        kept = 2 * (
            self._depth[..., self._shared[some[:, None], start]]
            - self._depth[..., self._shared[some[:, None], end]]
        )

        def bent(change: _Blocks) -> _Blocks:
            plain = _times(_times(own_precision, change), own_currents)
            return plain + _times(_times(own_mixed, _flipped(change)), own_mixed)

        crossed = _times(own_precision, _flipped(of_currents)) + _times(to_precision, own_currents)
        crossed += _times(of_mixed, own_mixed) + _times(own_mixed, _flipped(to_mixed))
        outer = _trace(own_precision, of_of) + _trace(to_to, own_currents)
        outer += 2 * (_trace(to_precision, of_currents) + _trace(own_mixed, to_of))
        outer += _trace(of_mixed, of_mixed) + _trace(to_mixed, to_mixed)
        line, inner = self._fit.coupling[..., some, None], crossed + bent(kept)
        return Terms(
            slopes + _inner(own_gradient, kept),
            outer + _inner(kept, crossed + inner),
            _inner(line, inner),
            _inner(own_gradient, line),
            _inner(line, bent(line)),
        )

    def _tables(self, some: np.ndarray) -> tuple[list[_Blocks], list[np.ndarray]]:
        """The products of these subtrees with themselves, and with all places."""
        gradient, precision, currents, mixed, *_ = self._fit.quadratic
        fed, to, of = self._fit.members[:, some], self._to, self._of
        own = [np.einsum("psm,qsm->pqs", fed @ one, fed)[..., None] for one in self._fit.quadratic[:4]]
        slopes = ((fed @ gradient) @ of.swapaxes(1, 2) + (fed @ gradient.T) @ to.swapaxes(1, 2)).sum(axis=0)
        pairs = (precision, to), (currents, of), (mixed, of), (mixed.T, to)
        return own, [slopes, *(gram(fed, *pair) for pair in pairs)]


def log_mass(vertex: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The logarithm of the integral from 0 to 1 of a Gaussian bump, over its largest value there."""
    near = np.minimum(vertex, 1 - vertex) / width
    upper, lower = log_ndtr(near), log_ndtr(near - 1 / width)
    mass = upper + np.log(np.maximum(-np.expm1(lower - upper), 1e-300)) + np.log(width * np.sqrt(2 * np.pi))
    return np.asarray(np.minimum(mass + np.minimum(near, 0) ** 2 / 2, 0))


def _twice(table: _Blocks, start: np.ndarray, end: np.ndarray | None = None) -> _Blocks:
    """The products of the differences of two places."""
    end = np.arange(start.size)[None] if end is None else end
    return table[..., end, end] + table[..., start, start] - table[..., start, end] - table[..., end, start]


def _times(left: _Blocks, right: _Blocks) -> _Blocks:
    return np.asarray(np.einsum("ab...,bc...->ac...", left, right))


def _flipped(blocks: _Blocks) -> _Blocks:
    return blocks.swapaxes(0, 1)


def _inner(left: _Blocks, right: _Blocks) -> _Table:
    return np.asarray(np.einsum("ab...,ab...->...", left, right))


def _trace(left: _Blocks, right: _Blocks) -> _Table:
    return _inner(left, _flipped(right))
