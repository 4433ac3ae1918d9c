"""The verdicts of `verify`, counted against the truth."""

from typing import NamedTuple

import numpy as np

import jaxtopo as jt
from jaxtopo.priors import default_probabilities


class Tally(NamedTuple):
    """How one run came out. Every field can be summed over runs.

    Attributes:
        changed: Whether the truth differs from the records.
        all_differ: Whether every change, if there is any, is reported as `differs`.
        all_reported: Whether every change is reported as `differs` or lies in a group.
        verdicts: The lines in doubt, which are on a loop and not pinned, that have a verdict.
        groups: The groups of lines of which one is said to be open.
        wrong: The wrong verdicts on any line, and the groups that hold no open line.
        undetermined: The lines in doubt that have no verdict, those in groups included.
        poor_fits: Whether the fit is poor.
    """

    changed: int
    all_differ: int
    all_reported: int
    verdicts: int
    groups: int
    wrong: int
    undetermined: int
    poor_fits: int


def tally(result: jt.Verification, truth: dict[str, bool], *, switches_only: bool) -> Tally:
    """Count one result. A line that `truth` does not name is as recorded."""
    lines, grid = result.lines.set_index("name"), result.grid
    closed = lines.recorded.copy()
    # Unlike `update`, this raises for a name that the result lacks.
    closed.loc[list(truth)] = list(truth.values())
    changed, differs, unsure = (
        closed != lines.recorded,
        lines.verdict == "differs",
        lines.verdict == "undetermined",
    )
    grouped = lines.index.isin([name for group in result.groups for name in group.lines])

    prior = default_probabilities(grid.lines, line=1.0 if switches_only else 0.9)
    in_doubt = lines.index.isin(np.array(grid.line_names)[grid.on_loop & (prior > 0) & (prior < 1)])
    empty_groups = sum(closed[list(group.lines)].all() for group in result.groups)
    return Tally(
        changed=int(changed.any()),
        all_differ=int(differs[changed].all()),
        all_reported=int((differs | grouped)[changed].all()),
        verdicts=int((in_doubt & ~unsure).sum()),
        groups=len(result.groups),
        wrong=int((~unsure & (differs != changed)).sum() + empty_groups),
        undetermined=int((in_doubt & unsure).sum()),
        poor_fits=int(result.fit == "poor"),
    )
