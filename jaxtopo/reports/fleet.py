"""The report of `verify` on many networks: a table of them, each of which opens its own report."""

from collections.abc import Iterator

from jaxtopo.analyses.verify.report import Verification
from jaxtopo.io.description import without_folders
from jaxtopo.reports.page import Page
from jaxtopo.support.text import chance, counted

_MOST_ROWS = 200


def page_of(result: Verification) -> Page:
    """With the sections that the networks' workers made."""
    page, headers = Page("What to go and check", " ".join(result.overview)), ("Network", "Meters", "Findings")
    page.networks(
        (*headers, "Customers affected", "Fit", "Status"),
        _networks(result),
        result.sections,
        "Find a network or a finding",
    )
    if len(work := result.worklist.head(_MOST_ROWS)):
        page.heading("Findings")
        page.paragraph(f"The first {counted(len(work), 'finding')}, by probability times customers affected.")
        page.table(
            ("Rank", "Network", "Kind", "Name", "Recorded", "Found", "Probability", "Customers"),
            ((*row[:6], chance(row.probability), row.customers) for row in work.itertuples(index=False)),
        )
    page.basis(result.inputs, without_folders(result.warnings, result.paths))
    return page


def _networks(result: Verification) -> Iterator[tuple[int, tuple[object, ...], str]]:
    """Those with findings first, in the order of the worklist."""
    position = {network.name: number for number, network in enumerate(result.networks)}
    findings = {name: own for name, own in result.worklist.groupby("network", sort=False) if name in position}
    statuses = without_folders((f"{one.status} {one.message}" for one in result.networks), result.paths)
    for name in findings | dict.fromkeys(position):
        network, own = result.networks[position[name]], findings.get(name, result.worklist[:0])
        cells = name, network.meters, len(own), max(own["customers"], default=0), network.fit or ""
        yield position[name], (*cells, statuses[position[name]]), " ".join(own["name"])
