"""MATPOWER cases. `script` gives the variables of a `.m` file, and `reader` puts a case into a `Draft`."""
