"""The times of a table: stamps as written, then one clock, then a regular axis."""
