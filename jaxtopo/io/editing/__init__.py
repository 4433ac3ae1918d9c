"""A user's table with a few cells changed, and all else as it was."""

from jaxtopo.io.editing.edited import Edited

__all__ = ["Edited"]
