"""Grids from tables and from other tools' files. docs/grid-models.md says what each element becomes.

Names load on first use, so that the process which runs OpenDSS starts without pandas and SciPy.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
