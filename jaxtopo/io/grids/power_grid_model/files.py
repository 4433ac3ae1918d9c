"""The tables of a power-grid-model input file, as its own library reads and checks them."""

import json
from typing import Any

import numpy as np
import pandas as pd

from jaxtopo.errors import InputError
from jaxtopo.io.grids.extras import require
from jaxtopo.io.grids.power_grid_model.attributes import check_understood
from jaxtopo.io.grids.rows import Tables

_CURE = "give the input data, as power_grid_model.utils.json_serialize_to_file saves them"
_HEADER = {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}}


def is_power_grid_model(document: Any) -> bool:
    """Whether a JSON document is one of its datasets. Before version 1.6 those had no header."""
    return isinstance(document, dict) and ({"data", "is_batch"} <= document.keys() or "node" in document)


def read_tables(document: dict[str, Any]) -> Tables:
    """A table for each kind of component, indexed by id. A value for each phase is a list in one cell."""
    library, utils = require("power_grid_model"), require("power_grid_model.utils")
    document = document if "data" in document else {**_HEADER, "data": document}
    if document.get("type") != "input" or document.get("is_batch"):
        kind = "a batch" if document.get("is_batch") else f'of type "{document.get("type")}"'
        raise InputError(f"this power-grid-model dataset is {kind}; {_CURE}")
    try:
        dataset = utils.json_deserialize(json.dumps(document))
        # Its engine judges, as its validation refuses data that it solves. Sensors are no part of the grid.
        library.PowerGridModel({kind: each for kind, each in dataset.items() if not kind.endswith("sensor")})
    except (RuntimeError, KeyError, ValueError) as error:
        raise InputError(
            f"power-grid-model cannot read it ({str(error).strip().splitlines()[0]}); correct that"
        ) from None
    tables = {str(getattr(kind, "value", kind)): _frame(table) for kind, table in dataset.items()}
    check_understood(document, tables)
    return tables


def _frame(table: np.ndarray) -> pd.DataFrame:
    columns = {}
    for name in table.dtype.names or ():
        values = table[name]
        if values.dtype.kind == "i":
            # The least integer stands for none.
            values = np.where(values == np.iinfo(values.dtype).min, np.nan, values)
        columns[name] = values.tolist()
    return pd.DataFrame(columns, index=table["id"].tolist())
