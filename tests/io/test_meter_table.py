import numpy as np
import pandas as pd
import pytest

from jaxtopo.analyses.verify.corrections import corrected_table
from jaxtopo.errors import InputError
from jaxtopo.io.inputs import Records
from jaxtopo.io.meters import import_meter_table
from jaxtopo.io.options import TableOptions
from jaxtopo.io.phases import read_phases
from jaxtopo.measurements.meter import Meter


@pytest.mark.parametrize(
    ("phase", "spellings"),
    [
        ("a", "a|A|1|1.0|1,0|L1|R|U|A-N|AN|L1-N|Phase A|ph1"),
        ("b", "b|2|2.0|l2|S|V|B-N"),
        ("c", "C|3|L3|T|W|3.0"),
        ("ab", "ab|A-B|L1-L2|1.2|ba|12|RS|1.2.0|A/B"),
        ("bc", "BC|cb|L2L3|2.3|S-T"),
        ("ca", "ac|CA|3.1|L3-L1|TR"),
        ("abc", "abc|RST|1.2.3|UVW|ABCN|L1-L2-L3|123|3ph|three-phase|1.2.3.4"),
        ("", "|NA|n/a|unknown|?|-|#N/A|NaN|single phase"),
        (None, "d|0|4|N|aa|a1|L4|north"),
    ],
)
def test_spellings_of_a_phase(phase, spellings):
    read = read_phases([*spellings.split("|"), "a", "w"])
    assert {text: read[text] for text in spellings.split("|")} == dict.fromkeys(spellings.split("|"), phase)


@pytest.mark.parametrize(
    ("column", "phases"),
    [
        (["R", "Y", "B", "RY", "RYB"], ["a", "b", "c", "ab", "abc"]),
        (["R", "B"], ["a", "c"]),
        (["red", "white", "Blue"], ["a", "b", "c"]),
        (["B"], ["b"]),
        (["A", "B", "U"], ["a", "b", ""]),
        (["A", "B", "Y"], ["a", "b", None]),
    ],
)
def test_the_whole_column_settles_a_letter(column, phases):
    assert list(read_phases(column).values()) == phases


def test_ways_to_name_a_place(phased, write):
    rows = {
        "007,13,L2": Meter("007", "13", "b"),
        "7.1,dam,": Meter("7.1", "7"),
        "m3,13.2,": Meter("m3", "13", "b"),
        "m4,13.1.2.3,c": Meter("m4", "13", "c"),
        "m5,LAT,?": Meter("m5", "lat", "c"),
        "m6,Load.S1a,": Meter("m6", "13", "a"),
        "m7,house,": Meter("m7", "home", "ab"),
        "m8,house,2": Meter("m8", "home", "b"),
        "m9,mill,": Meter("m9", "13", "abc"),
    }
    table = import_meter_table(write("\n".join(["Meter ID,Bus,Phase", *rows])), phased)
    assert (table.meters, table.notes) == (tuple(rows.values()), ())


def test_numbers_from_a_spreadsheet_and_meters_from_python(phased, tmp_path):
    frame = pd.DataFrame({"meter": [1, 2], "bus": [7.0, 13.0], "phase": [3.0, None]})
    frame.to_excel(tmp_path / "m.xlsx", index=False)
    for source in (frame, tmp_path / "m.xlsx", [Meter("1", "DAM", "c"), Meter("2", "13")]):
        assert import_meter_table(source, phased).meters == (Meter("1", "7", "c"), Meter("2", "13"))


def test_a_grid_without_phases_takes_any(phased):
    meters = (Meter("m", "lat", "a"), Meter("n", "lat"))
    assert import_meter_table(meters, phased.single_phase()).meters == meters


def test_a_meter_on_a_dead_bus_is_dropped(phased, write):
    table = import_meter_table(write("meter,bus,x\nm1,old,0\nm2,7,0"), phased, ignore_buses=["old"])
    assert table.meters == (Meter("m2", "7"),)
    assert table.notes == (
        'Did not use column "x" of the meter table.',
        'Dropped 1 meter that no source can reach: "m1".',
    )


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("m2,hone,a", 'bus "hone", which the grid does not have; did you mean "home"'),
        ("m2,,a", "has no bus; name one"),
        (",7,a", "has no name; give it"),
        ("m1,13,b", "also in row 2; give each meter one row"),
        ("m2,lat,L1", 'phase a, but bus "lat" has only c; correct'),
        ("m2,home.3,", 'bus "home" has only a and b'),
        ("m2,7,x\x1b", r'phase "x\\x1b", which cannot be read; write a, b or c'),
        ("m2,13.2,a", '"13.2" means phase b; correct'),
    ],
)
def test_a_bad_row_is_named(phased, write, row, message):
    with pytest.raises(InputError, match=f"meters.csv, row 3: .*{message}"):
        import_meter_table(write(f"meter,bus,phase\nm1,7,a\n{row}\nm3,7,c\n", "meters.csv"), phased)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pd.DataFrame({"meter": ["m"], "site": ["7"]}), 'no column "bus" among "meter", "site"'),
        (pd.DataFrame({"meter": [], "bus": []}), "no meters"),
        ([Meter("m", "old")], "every meter is on a bus that no source"),
        ([Meter("m", "7"), Meter("m", "13")], "row 2: .* also in row 1"),
        (["m"], "not a list with a str"),
    ],
)
def test_unusable_meter_tables(phased, source, message):
    with pytest.raises(InputError, match=message):
        import_meter_table(source, phased, ignore_buses=["old"])


def test_a_branch_takes_its_phase_from_the_table(phased, write):
    table = import_meter_table(write("meter,bus,phase,branch_phase\nm1,lat,,L1\nm2,home,b,"), phased)
    assert table.meters == (Meter("m1", "lat", "a"), Meter("m2", "home", "b"))
    assert [line.wiring.from_phases for line in table.grid.lines[2:]] == ["a", "a"]
    assert table.grid.bus_phases[-1] == "ab" and '"l3"' in table.notes[0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("m2,13,a,b,", "on no single-phase lateral"),
        ("m2,home,a,b,", "an earlier meter of the same branch has a"),
        ("m2,home,a,ab,", "write a or b or c"),
        ("m2,13,,,ba", "the true phase of channels a, b and c"),
    ],
)
def test_a_bad_correction_is_named(phased, write, row, message):
    with pytest.raises(InputError, match=f"row 3: .*{message}"):
        import_meter_table(write(f"meter,bus,phase,branch_phase,channel_phases\nm1,lat,,a,\n{row}"), phased)


def test_swapped_channels_are_corrected_in_the_table_and_then_read_right(phased):
    rng, names = np.random.default_rng(0), pd.DataFrame({"meter": ["m", "silent"], "bus": ["13", "7"]})
    rows = [(step, "m", phase, 1 + 1e-3 * rng.standard_normal()) for step in range(24) for phase in "abc"]
    export = pd.DataFrame(rows, columns=["step", "meter", "phase", "voltage_pu"])
    records = Records(phased, names, TableOptions())
    data = records.readings(export)
    verdicts = pd.DataFrame({"name": [meter.name for meter in data.meters], "recorded_phase": list("abc")})
    verdicts = verdicts.assign(bus="13", recorded_bus="13", phase=list("cba"), branch_phase="")
    verdicts["verdict"] = ["differs", "confirmed", "differs"]

    corrected = corrected_table(verdicts, data.channels, records.meter_table, phased).frame()
    assert corrected[["meter", "channel_phases"]].to_numpy().tolist() == [["m", "cba"], ["silent", ""]]
    again = Records(phased, corrected, TableOptions()).readings(export)
    on_a = [meter.phase for meter in again.meters].index("a")
    np.testing.assert_allclose(again.voltage_pu[:, on_a], export.voltage_pu[export.phase == "c"])
