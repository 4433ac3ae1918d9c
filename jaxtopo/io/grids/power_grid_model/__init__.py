"""power-grid-model's JSON. `files` gives its checked tables, and `reader` puts those into a `Draft`."""
