import pytest

from jaxtopo.io.grids.notes import Notes
from jaxtopo.io.grids.text import decoded


@pytest.mark.parametrize(
    ("name", "page"),
    [("Müller", "cp1252"), ("Peñón", "cp1252"), ("20°C mm²", "cp1252"), ("Москва", "cp1251")],
)
def test_names_survive_any_encoding_and_a_code_page_is_noted(name, page):
    text = f"New Line.l bus1=sub bus2={name} length=1\n~ r1=2\n"
    for encoding in ("utf-8", "utf-8-sig", "utf-16", page):
        notes = Notes()
        assert decoded((text.replace("\n", "\r\n") + "\x1a").encode(encoding), notes, "a.dss") == text
        assert [page in note and "a.dss" in note for note in notes] == [True] * (encoding == page)
