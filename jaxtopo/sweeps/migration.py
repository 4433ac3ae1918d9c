"""From format 1 of a sweep's folder to format 2. They differ in the digests of methods that hold a prior."""

from collections.abc import Sequence

from jaxtopo.priors import BernoulliPrior, InterlockPrior, TogetherPrior


def names_in_format_1(value: object) -> Sequence[str] | None:
    """The attributes by which it knew a prior."""
    if isinstance(value, BernoulliPrior):
        return "log_odds_open", "surely_closed", "surely_open"
    return ("pairs", "strength", "_lines") if isinstance(value, InterlockPrior | TogetherPrior) else None
