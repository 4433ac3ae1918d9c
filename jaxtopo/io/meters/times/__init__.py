"""Stage 3: the time of each row. Stamps as written, then one clock, then a regular `Axis`."""
