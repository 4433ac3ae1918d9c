import os
import subprocess
import sys

import pytest


@pytest.fixture
def python(tmp_path):
    """A fresh interpreter, with an empty home and none of JAX's variables."""

    def python(*arguments, stdout=subprocess.PIPE, **variables):
        kept = {k: v for k, v in os.environ.items() if not k.startswith(("JAX_", "XLA_", "XDG_", "TF_"))}
        return subprocess.run(
            [sys.executable, *arguments],
            env=kept | {"HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"} | variables,
            stdout=stdout,
            stderr=subprocess.PIPE,
            text=True,
        )

    return python
