"""The usual ways to check a meter's phase and its transformer, which need no model of the grid."""

import numpy as np
from jaxtyping import Float, Shaped

_VOTERS = 10
# A partner under another transformer must leave less than this share of the power that any recorded one does.
_CLEARLY = 0.25


def phases_by_correlation(
    voltage: Float[np.ndarray, "times meters"],
    phase: Shaped[np.ndarray, " meters"],
    site: Shaped[np.ndarray, " meters"],
) -> Shaped[np.ndarray, " meters"]:
    """The recorded phase of most of the meters elsewhere whose steps, less the mean, are most alike."""
    steps = np.diff(voltage, axis=0)
    alike = np.corrcoef(steps - steps.mean(axis=1, keepdims=True), rowvar=False)
    voters = np.argsort(np.where(site[:, None] == site[None], np.inf, -alike))[:, :_VOTERS]
    kinds = np.unique(phase)
    weights = np.take_along_axis(alike, voters, 1)[..., None] * (phase[voters][..., None] == kinds)
    return np.asarray(kinds[weights.sum(axis=1).argmax(axis=1)])


def sites_by_regression(
    voltage: Float[np.ndarray, "times meters"],
    kw: Float[np.ndarray, "times meters"],
    site: Shaped[np.ndarray, " meters"],
) -> Shaped[np.ndarray, " meters"]:
    """Under one transformer, two meters differ by their own loads' drops alone. So each pair is regressed."""
    v, p = (np.diff(series, axis=0) for series in (voltage, kw))
    p = p / (np.linalg.norm(p, axis=0) + 1e-30)
    vv, pv, overlap = v.T @ v, p.T @ v, p.T @ p
    along = np.diag(pv)[:, None] - pv
    explained = (along**2 + along.T**2 + 2 * overlap * along * along.T) / np.maximum(1 - overlap**2, 1e-9)
    left = np.diag(vv)[:, None] + np.diag(vv)[None] - 2 * vv - explained
    np.fill_diagonal(left, np.inf)
    at_home = left.min(axis=1, where=site[:, None] == site[None], initial=np.inf)
    moves = np.isfinite(at_home) & (left.min(axis=1) < _CLEARLY * at_home)
    return np.where(moves, site[left.argmin(axis=1)], site)
