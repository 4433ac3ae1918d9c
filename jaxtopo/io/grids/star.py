"""The star equivalent of a three-winding transformer."""

from collections.abc import Sequence

from jaxtopo.io.grids.notes import Notes


def passive_star(name: str, legs: Sequence[complex], notes: Notes) -> tuple[complex, complex, complex]:
    """The impedances from each winding to the star point, for the single-phase equivalent.

    The exact star often has one leg that is slightly negative. The star point is then moved to that leg's
    end, which keeps the paths that power takes from the first winding.
    """
    first, z12, z13 = legs[0], legs[0] + legs[1], legs[0] + legs[2]
    shared = complex(
        max(0.0, min(first.real, z12.real, z13.real)), max(0.0, min(first.imag, z12.imag, z13.imag))
    )
    notes.add("Three-winding transformers become three candidates around a new bus", name)
    if shared != first:
        notes.add("In the single-phase equivalent, a star point is moved to the end of a negative leg", name)
    return shared, z12 - shared, z13 - shared


def star_legs(z12: complex, z13: complex, z23: complex) -> tuple[complex, complex, complex]:
    """The impedance from each winding to the star point, given those between pairs of windings.

    The exact star often has one leg that is slightly negative. The star point is then moved to that leg's
    end, which keeps `z12` and `z13`, the paths that power takes from the first winding.
    """
    exact = (z12 + z13 - z23) / 2
    shared = complex(
        max(0.0, min(exact.real, z12.real, z13.real)), max(0.0, min(exact.imag, z12.imag, z13.imag))
    )
    return shared, z12 - shared, z13 - shared
