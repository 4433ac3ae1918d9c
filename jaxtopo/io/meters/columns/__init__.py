"""Stage 1: what each column holds. The first chunk of a table gives a `Layout`."""
