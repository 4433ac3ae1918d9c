"""MATPOWER cases."""

import io
import struct
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.io import savemat

from jaxtopo.io.grids.matpower.limits import MAX_BYTES
from jaxtopo.io.grids.matpower.script import read_case

READ = REFUSE = "from jaxtopo.io.grids import import_grid; import_grid(path)"

_BUS = "{} 1 0.1 0.02 0 0 1 1 0 20 1 1.1 0.9"
_BRANCH = "{} {} 0.01 0.02 0 0 0 0 0 0 1 -360 360"


def _feeder(buses: int) -> str:
    bus = "".join(f"{_BUS.format(i + 1)};\n" for i in range(buses))
    branch = "".join(f"{_BRANCH.format(i // 2, i)};\n" for i in range(2, buses + 1))
    rest = "mpc.baseMVA = 10; mpc.bus(1, 2) = 3; mpc.gen = [1 0 0 9 -9 1 10 1 9 0];\n"
    return f"mpc.bus = [\n{bus}];\nmpc.branch = [\n{branch}];\n{rest}"


def _mat(variables: dict[str, object]) -> bytes:
    savemat(file := io.BytesIO(), variables)
    return file.getvalue()


def _packed_mat(size: int) -> bytes:
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(size // 32)) for _ in range(32 * 32)) + packer.flush()
    return _mat({})[:128] + struct.pack("=2I", 15, len(packed)) + packed


def _claiming_mat(size: int) -> bytes:
    content = _mat({"x": np.array([[1.0, "a"]], dtype=object)})
    return content[:160] + struct.pack("=2i", size, 30) + content[168:]


# Each makes a file from the most bytes that are allowed.
def _writer(content: Callable[[int], str | bytes]) -> Callable[..., object]:
    def write(path: Path, size: int = MAX_BYTES) -> int:
        return path.write_bytes(made.encode() if isinstance(made := content(size), str) else made)

    return write


PAST_LIMITS = {
    "bytes.m": _writer(lambda size: "%" * (size + 1)),
    "comments.m": _writer(lambda size: "%{\n" * (size // 3)),
    "brackets.m": _writer(lambda size: "x = [\n" * (size // 6)),
    "open_matrix.m": _writer(lambda size: "x = [\n" + f"{_BUS.format(1)};\n" * (size // 40)),
    "statements.m": _writer(lambda size: "x = 1;\n" * (size // 7)),
    "range.m": _writer(lambda size: f"x = 1:{size}e3;"),
    "index.m": _writer(lambda size: f"x({size}, {size}) = 1;"),
    "doubling.m": _writer(lambda _: "x = 1;" + "x = [x x];\n" * 60),
    "copies.m": _writer(
        lambda size: "x = ones(1000);" + "".join(f"x{i} = x;\n" for i in range(size // 1000))
    ),
    "packed.mat": _writer(_packed_mat),
    "claim.mat": _writer(_claiming_mat),
}
GROWING = {
    "buses.m": (_writer(_feeder), 3000),
    "edits.m": (
        _writer(lambda n: _feeder(n) + "".join(f"mpc.bus({i + 1}, 3) = 1;\n" for i in range(n))),
        2500,
    ),
    "added_rows.m": (_writer(lambda n: _feeder(3) + "x = [];\n" + "x(end + 1, :) = 1:13;\n" * n), 2500),
    "buses.mat": (_writer(lambda n: _mat({"mpc": read_case(_feeder(n))})), 3000),
}
