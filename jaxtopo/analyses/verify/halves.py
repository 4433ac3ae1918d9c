"""Whether the two parts of a window tell of different topologies."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool

from jaxtopo.analyses.verify.parts import on_rows
from jaxtopo.inference.posterior import Posterior
from jaxtopo.likelihoods.field.model import FieldModel
from jaxtopo.measurements.loads import LoadSpectrum
from jaxtopo.measurements.readings import Readings

_SURE = 0.98


def disputed_lines(
    search: Callable[[FieldModel, bool], Posterior],
    whole: FieldModel,
    loads: LoadSpectrum,
    readings: Readings,
    middle: int,
) -> Bool[np.ndarray, " lines"]:
    """The lines that are surely closed in one part of the window, and surely open in the other.

    Args:
        search: The posterior of a likelihood: from a quick look, or if its second argument says so, in full.
        whole: The likelihood of the whole window, with its fitted parameters.
        loads: The loads' moments.
        readings: The whole window.
        middle: The first row of its second part.
    """
    halves = [on_rows(whole, loads, readings, rows) for rows in (slice(middle), slice(middle, None))]
    for thorough in (False, True):
        first, second = (np.asarray(search(half, thorough).probability) for half in halves)
        if not (disputed := np.abs(first - second) > _SURE).any():
            break
    return np.asarray(disputed)
