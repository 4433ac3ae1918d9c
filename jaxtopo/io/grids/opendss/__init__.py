"""OpenDSS scripts.

In a process of its own, `script` drives an `engine` and `snapshot` copies out the elements.
Then `nodes` finds their phases, `circuit` makes branches and loads of them, and `reader` makes the grid.
"""
