"""CIM/CGMES models, which PowSyBl converts.

`files` gathers the profiles, `nodes` finds the bus of each terminal, and `reader` fills a `Draft`.
"""
