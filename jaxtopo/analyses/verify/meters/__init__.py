"""Whether each meter hangs where the records say: on that bus, and on that phase."""
