"""Topology verification for power distribution grids, in JAX.

Names load on first use, so that `jaxtopo --help` need not import JAX. `__init__.pyi` lists them.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
