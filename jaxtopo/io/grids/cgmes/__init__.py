"""CIM/CGMES models.

`files` finds the XML, `profiles` parses it, and `model` joins the profiles of one moment. `reader` then fills
a `Draft`: with `buses`, `lines`, `switches`, `transformers`, `injections` and `sources`.
"""
