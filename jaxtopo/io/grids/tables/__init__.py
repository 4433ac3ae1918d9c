"""A table of buses and a table of lines."""
