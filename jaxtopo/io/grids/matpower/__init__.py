"""MATPOWER cases. `script` works out a `.m` file, `mat` loads a `.mat` file, and `reader` makes the grid."""
