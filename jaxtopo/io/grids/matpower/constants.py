"""MATPOWER's names for the columns of its matrices."""

COLUMNS = {
    "bus": (
        *("BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV", "ZONE"),
        *("VMAX", "VMIN", "LAM_P", "LAM_Q", "MU_VMAX", "MU_VMIN"),
    ),
    "gen": (
        *("GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS", "PMAX", "PMIN", "PC1", "PC2"),
        *("QC1MIN", "QC1MAX", "QC2MIN", "QC2MAX", "RAMP_AGC", "RAMP_10", "RAMP_30", "RAMP_Q", "APF"),
        *("MU_PMAX", "MU_PMIN", "MU_QMAX", "MU_QMIN"),
    ),
    "branch": (
        *("F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT"),
        *("BR_STATUS", "ANGMIN", "ANGMAX", "PF", "QF", "PT", "QT", "MU_SF", "MU_ST"),
        *("MU_ANGMIN", "MU_ANGMAX"),
    ),
}
BUS_TYPES = {"PQ": 1, "PV": 2, "REF": 3, "NONE": 4}


def _columns(table: str, *spans: tuple[int, int]) -> dict[str, int]:
    return {COLUMNS[table][i - 1]: i for first, last in spans for i in range(first, last + 1)}


INDEX_FUNCTIONS = {
    "idx_bus": BUS_TYPES | _columns("bus", (1, 17)),
    "idx_gen": _columns("gen", (1, 10), (22, 25), (11, 21)),
    "idx_brch": _columns("branch", (1, 11), (14, 19), (12, 13), (20, 21)),
    "idx_cost": {"PW_LINEAR": 1, "POLYNOMIAL": 2}
    | {"MODEL": 1, "STARTUP": 2, "SHUTDOWN": 3, "NCOST": 4, "COST": 5},
}
"""What each of these functions returns, in its order, which is not always that of the columns."""
