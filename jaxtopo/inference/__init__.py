"""From costs to topologies: rounding, search, probabilities, baselines and the named methods."""
