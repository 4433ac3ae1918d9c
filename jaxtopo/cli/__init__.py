"""The command line. Its modules import JAX and pandas only inside `run`, so that help comes at once."""

from jaxtopo.cli.entry import main

__all__ = ["main"]
