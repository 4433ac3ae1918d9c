"""OpenDSS scripts.

In a process of its own, `script` drives an `engine` and `snapshot` copies out the elements.
Then `nodes` finds their phases and `neutrals` their other nodes, `circuit` makes branches and loads of them,
`wirings` solves each branch, and `reader` makes the grid.
"""
