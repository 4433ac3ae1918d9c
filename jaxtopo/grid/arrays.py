"""A grid as arrays alone, which `jit`, `vmap` and `grad` take as data."""

from typing import Any, NamedTuple

from jaxtyping import Bool, Float, Int


class GridArrays(NamedTuple):
    """What `grid.arrays()` gives. `stack` pads these with zeros, and a line that only pads is never closed.

    Attributes:
        ends: The positions of each line's two buses.
        impedance_pu: Its resistance and reactance in the single-phase equivalent.
        recorded: Whether the records call it closed.
        switch: Whether it has a switch.
        source: Which buses are sources.
        load_kw: Their nominal consumption.
        loops: A basis of the grid's loops, with entries 0 and ±1.
        real_lines: Which lines are no padding.
        real_buses: The same for the buses.
    """

    ends: Int[Any, "lines 2"]
    impedance_pu: Float[Any, "2 lines"]
    recorded: Bool[Any, " lines"]
    switch: Bool[Any, " lines"]
    source: Bool[Any, " buses"]
    load_kw: Float[Any, " buses"]
    loops: Float[Any, "loops lines"]
    real_lines: Bool[Any, " lines"]
    real_buses: Bool[Any, " buses"]
