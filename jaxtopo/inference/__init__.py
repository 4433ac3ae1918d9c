"""From costs to topologies: rounding, search, probabilities, baselines and the named methods."""

from jaxtopo.inference import moves

__all__ = ["moves"]
