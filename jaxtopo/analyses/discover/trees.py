"""One transformer's tree as plain data: its lines, their ohms and probabilities, and each meter's bus."""

from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.distance import cdist
from scipy.special import ndtri

from jaxtopo.analyses.discover.steps import steps_of
from jaxtopo.analyses.discover.streets import Street
from jaxtopo.constants import TreeConstants
from jaxtopo.errors import InputError
from jaxtopo.grid.wiring import PHASES
from jaxtopo.inference.growth.fitting import Fit
from jaxtopo.inference.growth.search import grow
from jaxtopo.inference.growth.weighing import averaged
from jaxtopo.likelihoods.tree import ratios
from jaxtopo.threads import one_blas_thread

MOST_CHANNELS = 768
"""Of one transformer. Time grows as their cube."""

_NINETY = float(ndtri(0.95))


def find_tree(street: Street, constants: TreeConstants) -> dict[str, Any]:
    """`lines` come from the top down, each with the number of the one `above` it.

    A meter has that of its own.
    """
    known, count = street.known, len(street.meters)
    if count > MOST_CHANNELS:
        raise InputError(
            f"its {count:,} channels are more than the {MOST_CHANNELS} of one tree; give each feeder a "
            "transformer's name of its own in the meter table"
        )
    if not known.site.any():
        raise InputError("a single meter shows no lines")
    apart = (
        np.nan_to_num(cdist(known.position, known.position) / known.spacing) if known.spacing > 0 else None
    )
    with one_blas_thread():
        steps = steps_of(street.readings, street.base_volts, constants)
        searches = [
            grow(part.moments(known.site), street.phase, known.site, constants, apart)
            for part in (steps, *steps.halves())
        ]
        fit, probability = searches[0].fit, averaged(searches)
    tree, in_ohms = fit.tree, bool(steps.measured[0].any())

    # A fork that is more likely false than true is not shown, and the channels of a meter share its bus.
    kept = np.flatnonzero((probability >= 0.5) & ~(tree.bound & (np.arange(len(tree.ohm)) < count)))
    kept = kept[np.argsort(tree.above[kept].sum(axis=1), kind="stable")]
    over = tree.above[np.ix_(kept, kept)] & ~np.eye(len(kept), dtype=bool)
    above = (over * np.arange(1, 1 + len(kept))).max(axis=1) - 1
    ways = tree.above[kept] & ~np.vstack([tree.above[kept], np.zeros(len(tree.ohm), dtype=bool)])[above]
    own, mutual = _impedances(fit)
    phase_ohm, zero_ohm = ways @ (own - mutual), ways @ (own + 2 * mutual)
    # Where a line feeds one phase only, nothing shows how its loop is shared between that and the neutral.
    doubt = np.where(fit.members[:, kept].any(axis=2).sum(axis=0) > 1, 0.5, 1) * constants.cable_spread
    line_error = np.hypot(_error(fit, ways), doubt * (ways @ own.real))
    loop_ohm, loop_error = tree.above[:count] @ own.real, _error(fit, tree.above[:count])

    # A line is right only if its meters belong together, and those that the transformer may lack do not
    # belong there.
    fed, grouped = tree.beyond[kept], np.maximum(street.probability, 1e-12)
    together = np.where(fed, grouped, 1).min(axis=1) / (fed * grouped).max(axis=1)
    lacking = (above < 0) | (
        (len(set(street.phase.tolist())) < len(PHASES)) & (kept >= count) & ~tree.bound[kept]
    )
    probability = probability[kept] * together * np.where(lacking, street.whole, 1)
    phase = (
        street.phase if len(set(known.phase[known.phase >= 0].tolist())) > 1 else _named(fit.phase, street)
    )
    lines = {
        "above": above,
        "probability": probability,
        "r_ohm": phase_ohm.real,
        "x_ohm": phase_ohm.imag,
        "r0_ohm": zero_ohm.real,
        "x0_ohm": zero_ohm.imag,
        "loop_ohm": ways @ own.real,
        "error_ohm": _NINETY * line_error,
    }
    meters = {
        "name": np.array(street.meters),
        "line": (fed * np.arange(len(kept))[:, None]).max(axis=0),
        "phase": np.array([*PHASES])[phase],
        "recorded_phase": np.array([*PHASES, ""])[known.phase],
        "probability": street.probability,
        "loop_ohm": loop_ohm,
        "error_ohm": _NINETY * loop_error,
        "kw": _sizes(street),
    }
    plain = {
        key: {name: one.tolist() for name, one in table.items()}
        for key, table in (("lines", lines), ("meters", meters))
    }
    return plain | {"in_ohms": in_ohms, "dispersion": fit.dispersion, "base_volts": street.base_volts}


def _impedances(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """Each line's own and its mutual one. The fit's ohms hold the drop of the usual kvar too."""
    reactance, *mutual = ratios(fit.parameters._replace(cable=fit.tree.cable), fit.constants).clip(0).T
    on_main, ohm = np.arange(len(reactance)) >= fit.tree.meters, fit.tree.ohm
    reactance = np.minimum(reactance * on_main, 0.8 / fit.constants.tangent)
    resistance = 1 - fit.constants.tangent * reactance
    shared = np.minimum(mutual[0], 0.75 * resistance) + 1j * np.minimum(mutual[1], 0.75 * reactance)
    return ohm * (resistance + 1j * reactance), ohm * shared


def _error(fit: Fit, ways: np.ndarray) -> Float[np.ndarray, " ways"]:
    """The standard error of the loop's resistance along each set of lines."""
    tree, constants = fit.tree, fit.constants
    noise = fit.temperature * np.einsum("we,we->w", ways @ fit.covariance, ways)
    mains = ways[:, tree.meters :] @ tree.ohm[tree.meters :] * (1 - fit.moments.measured[1].mean() / 2)
    reactance = (
        constants.reactance_error * (constants.reactance + fit.parameters.ratios[0]) / constants.reactance
    )
    return np.asarray(
        np.sqrt(noise + (constants.ohm_error * ways @ tree.ohm) ** 2 + (reactance * mains) ** 2)
    )


def _named(turning: np.ndarray, street: Street) -> np.ndarray:
    """Phases in the order in which they turn, with the one that the records name, if any, called so."""
    recorded = street.known.phase >= 0
    shifts = np.bincount((street.known.phase - turning)[recorded] % 3, minlength=3)
    return np.asarray((turning + shifts.argmax()) % 3)


def _sizes(street: Street) -> Float[np.ndarray, " meters"]:
    """A nominal load for each channel: the root of the mean square of its kW, or else an equal share."""
    shares = 1 / np.bincount(street.known.site)[street.known.site]
    if street.readings.p_kw is None:
        return shares
    p_kw = np.asarray(street.readings.p_kw)
    sizes = np.sqrt(np.nansum(p_kw**2, axis=0) / np.maximum(np.isfinite(p_kw).sum(axis=0), 1))
    return np.asarray(np.where(sizes > 0, sizes, shares))
