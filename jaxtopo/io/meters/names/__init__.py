"""Stage 5: whose each series is. Names are matched to buses, loads and meters, and give `Channel`s."""
