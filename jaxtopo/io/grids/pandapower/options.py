"""The settings of a net that change what its elements mean."""

from dataclasses import dataclass

from jaxtopo.errors import InputError
from jaxtopo.io.grids.rows import Row, Tables

_REFUSED = {
    "tdpf": "makes the resistances of lines follow their currents",
    "distributed_slack": "changes which buses are sources",
}


@dataclass(frozen=True)
class Options:
    """`f_hz`, and those of `user_pf_options` that do more than steer pandapower's solver."""

    hertz: float
    line_temperature: bool
    switch_rx_ratio: float
    load_models: bool
    t_model: bool
    loss_side: str

    @classmethod
    def of(cls, net: Tables) -> "Options":
        """Those of a net, with pandapower's defaults."""
        stated = {
            key: value for key, value in (net.get("user_pf_options") or {}).items() if value is not None
        }
        row = Row("the", "net", {**stated, "f_hz": net.get("f_hz") or 50})
        for name, effect in _REFUSED.items():
            if row.flag(name):
                raise InputError(f"{name} in user_pf_options {effect}, which cannot be read; turn it off")
        return cls(
            row.positive("f_hz"),
            row.flag("consider_line_temperature"),
            row.number("switch_rx_ratio", 2),
            row.flag("voltage_depend_loads", True),
            row.word("trafo_model", ("t", "pi")) == "t",
            row.word("trafo3w_losses", ("hv", "mv", "lv", "star")),
        )
