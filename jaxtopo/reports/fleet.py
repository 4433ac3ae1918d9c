"""The report of `verify` on many networks: a table of them, each of which opens its own report."""

from collections import Counter

from jaxtopo.analyses.verify.report import Verification
from jaxtopo.reports.page import Page
from jaxtopo.support.text import chance, counted

_MOST_ROWS = 200


def page_of(result: Verification) -> Page:
    """With the sections that the networks' workers made."""
    work = result.worklist
    page = Page("What to go and check", " ".join(result.overview))
    by_network = work.groupby("network")
    counts, customers = Counter(work["network"]), by_network["customers"].max().to_dict()
    first, names = by_network["rank"].min().to_dict(), by_network["name"].agg(" ".join).to_dict()
    order = sorted(
        range(len(result.networks)), key=lambda i: first.get(result.networks[i].name, len(work) + 1)
    )
    rows = (
        (
            number,
            (
                one.name,
                one.meters,
                counts[one.name],
                customers.get(one.name, 0),
                one.fit or "",
                f"{one.status} {one.message}",
            ),
            names.get(one.name, ""),
        )
        for number in order
        for one in [result.networks[number]]
    )
    page.networks(
        ("Network", "Meters", "Findings", "Customers affected", "Fit", "Status"), rows, result.sections
    )
    if len(work):
        page.heading("Findings")
        shown = counted(min(len(work), _MOST_ROWS), "finding")
        page.paragraph(f"The first {shown}, by their probability times the customers that they affect.")
        page.table(
            ("Rank", "Network", "Kind", "Name", "Recorded", "Found", "Probability", "Customers"),
            (
                (*row[:6], chance(row.probability), row.customers)
                for row in work.head(_MOST_ROWS).itertuples(index=False)
            ),
        )
    page.basis(result.inputs, result.warnings)
    return page
