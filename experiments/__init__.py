"""Seeded experiments, each run as `python -m experiments.NAME [--quick] [--out DIR] [--households FILE]`."""
