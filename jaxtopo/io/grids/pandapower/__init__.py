"""pandapower nets. `files` gives the tables of a JSON file, and `net` puts those into a `Draft`."""
