"""The star equivalent of a three-winding transformer."""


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
