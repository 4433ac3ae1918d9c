"""Every number that can move a probability of `posterior`, `verify` or `discover`.

`python -m benchmarks.constants` refits those in `TUNED` to the log loss of the tuning trials. The others are
beliefs about grids and meters, or set the effort.
"""

from typing import Annotated, NamedTuple

DECISIVE = 0.95
"""A verdict is a probability of at least this, and nothing else."""

SMOOTH = 1e-9
"""The `tolerance` of fits that users can differentiate, so that their results move as the optimum does."""


class Constants(NamedTuple):
    """Each has its unit and its reason. A spread is the scale of a parameter's prior."""

    temperature: Annotated[float, "1", "Divides the likelihood: a load's spike shows in every band"] = 1.8
    widening: Annotated[float, "1", "The power of the measured dispersion that divides it too"] = 1.0
    freedom: Annotated[float, "degrees", "Of Student's t in time, so that no moment dominates"] = 4.0
    neighbours: Annotated[int, "meters", "The most alike others, which fill gaps and check the fit"] = 4
    clock_spread: Annotated[float, "intervals", "How far a good clock is off"] = 0.12
    tails: Annotated[float, "spreads", "Beyond this a prior's cost grows only linearly"] = 2.0
    level_spread: Annotated[float, "log variance", "Only the rough size of each part is known"] = 2.5
    band_spread: Annotated[float, "log variance", "How far one band strays from that size"] = 0.7
    load_spread: Annotated[float, "log variance", "A customer against its statistics"] = 0.9
    sun_spread: Annotated[float, "log amplitude", "A customer's part in unrecorded solar power"] = 1.0
    service_spread: Annotated[float, "log variance", "The drop on one service line against the usual"] = 1.0
    service_coupling: Annotated[float, "1", "How far that drop grows with the customer's load"] = 0.5
    noise_spread: Annotated[float, "log variance", "One meter's noise against the usual"] = 0.4
    ratio_spread: Annotated[float, "kvar/kW", "The loads' power factor against the records"] = 0.15
    length_spread: Annotated[float, "log ohm", "A line against its records"] = 0.25
    guess_spread: Annotated[float, "log ohm", "A line that the records lack against our guess"] = 1.0
    gain_error: Annotated[float, "pu", "A class 0.5 meter's fixed error"] = 0.002
    tap_error: Annotated[float, "pu", "The unknown level of a source or ratio of a transformer"] = 0.03
    moves: Annotated[float, "open points", "The Poisson mean of those moved since the records"] = 1.5
    loop_odds: Annotated[float, "odds", "Of one closed loop more or fewer than the records have"] = 0.0025
    missing_line: Annotated[float, "probability", "That a closed line is not in the records"] = 0.03
    unfound: Annotated[float, "share", "Of such lines, those that no spare stands for"] = 0.3
    switching: Annotated[float, "probability", "That the topology changes within the window"] = 0.03
    wrong_clock: Annotated[float, "probability", "That a meter's clock is whole readings off"] = 0.01
    wrong_phase: Annotated[float, "probability", "That a recorded phase is wrong, if checked"] = 0.08
    wrong_bus: Annotated[float, "probability", "That a recorded bus is wrong, if checked"] = 0.04
    unchecked: Annotated[float, "1", "The factor on those two where no check is asked for"] = 0.1
    off_grid: Annotated[float, "probability", "That a misfiled meter is on none of this grid"] = 0.05
    misfit_ratio: Annotated[
        float, "variance", "Predicting a meter this much worse than its like do fails"
    ] = 3.0
    widespread: Annotated[float, "share", "With this many meters at fault, the fault is not local"] = 0.25
    witnesses: Annotated[int, "buses", "So many that fit vouch for the lines above a misfit"] = 3
    reach: Annotated[float, "nats", "A rival that stays this far behind is fitted no further"] = 14.0
    recovery: Annotated[float, "share", "What a rival without a fit keeps of its deficit"] = 0.15
    tolerance: Annotated[float, "nats", "A fit ends when it expects to gain less"] = 0.005


CONSTANTS = Constants()

TUNED = ("temperature", "load_spread", "service_spread", "noise_spread", "length_spread", "moves")


class TreeConstants(NamedTuple):
    """Those of `discover`.

    Ohms are of the loop of one phase and the neutral, and sizes are those of steps.
    """

    temperature: Annotated[float, "1", "Divides the likelihood, as does the measured dispersion"] = 5.0
    memory: Annotated[float, "1", "The share of the last reading that is taken off, to whiten loads"] = 0.8
    load_amperes: Annotated[float, "A", "A home's usual step, which gives voltages alone a scale"] = 1.5
    load_spread: Annotated[float, "log variance", "One customer against the usual"] = 1.2
    noise_spread: Annotated[float, "log variance", "One meter's noise against the usual"] = 0.7
    service_ohm: Annotated[float, "ohm", "The usual line to a single meter"] = 0.05
    service_spread: Annotated[float, "log ohm", "One of those against the usual"] = 1.0
    tangent: Annotated[float, "kvar/kW", "The usual load"] = 0.3
    tangent_spread: Annotated[float, "kvar/kW", "One customer against that"] = 0.15
    reactance: Annotated[float, "share", "The usual reactance of a line, between cable and overhead"] = 0.4
    neutral: Annotated[float, "share", "The neutral's usual part of a loop"] = 0.45
    ratio_spread: Annotated[float, "share", "A network against those two"] = 0.25
    cable_spread: Annotated[float, "share", "One line against its network"] = 0.2
    uncoupled: Annotated[float, "probability", "That a first line has next to no neutral"] = 0.1
    ohm_error: Annotated[float, "share", "What the linear model leaves in every resistance"] = 0.03
    reactance_error: Annotated[
        float, "share", "Of a line, for reactance that passes for resistance without kvar"
    ] = 0.06
    fork_odds: Annotated[float, "1/ohm", "Of one more fork, for each ohm of line where it could be"] = 25.0
    group_temperature: Annotated[float, "1", "Divides the evidence on groups"] = 1.5
    fewest_meters: Annotated[
        float, "meters", "A block of fewer, or that lacks a phase, is likely part of another"
    ] = 10.0
    usual_meters: Annotated[float, "meters", "Of a transformer, which says how many an export has"] = 150.0
    transformer_ohm: Annotated[float, "ohm", "What the feeders of one transformer usually share"] = 0.004
    upstream_ohm: Annotated[float, "ohm", "What those of two transformers usually seem to share"] = 0.0004
    nearness: Annotated[float, "1", "The power of their distance by which neighbours get less likely"] = 2.0
    wrong_phase: Annotated[float, "probability", "That a recorded phase is wrong"] = 0.08


TREE_CONSTANTS = TreeConstants()
