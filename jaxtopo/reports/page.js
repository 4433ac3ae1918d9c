"use strict";

// The charts and the map below `root`.
function start(root, data) {
  const map = root.querySelector("#map");
  const search = root.querySelector("#search");
  const drawn = new Map();

  function draw(chart) {
    if (!drawn.has(chart)) {
      const figure = data.figures[chart.dataset.figure];
      const config = {
        responsive: true,
        displaylogo: false,
        showSendToCloud: false,
        scrollZoom: chart === map,
        modeBarButtonsToRemove: ["select2d", "lasso2d"],
      };
      drawn.set(chart, Plotly.newPlot(chart, figure.data, figure.layout, config));
    }
    return drawn.get(chart);
  }

  // Plotly reads tags and entities in its labels.
  const asText = (name) => name.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

  async function show(places) {
    await draw(map);
    const annotations = places.slice(0, 12).map(([, name, x, y], index) => ({
      x, y, text: asText(name), ax: index % 2 ? -45 : 45, ay: -35 - 6 * index, bgcolor: "white", bordercolor: "#444",
    }));
    const layout = { annotations };
    for (const [axis, column] of [["xaxis", 2], ["yaxis", 3]]) {
      const values = places.map((place) => place[column]);
      const [low, high] = [Math.min(...values), Math.max(...values)];
      // The map is one unit wide. About a hundred names stay in view.
      const margin = 0.15 * (high - low) + Math.min(0.25, 4 / Math.sqrt(data.places.length));
      if (places.length) layout[`${axis}.range`] = [low - margin, high + margin];
      else layout[`${axis}.autorange`] = true;
    }
    await Plotly.relayout(map, layout);
  }

  search?.addEventListener("submit", (event) => {
    event.preventDefault();
    const wanted = search.querySelector("input").value.trim().toLowerCase();
    const having = (test) => data.places.filter(([, name]) => wanted && test(name.toLowerCase()));
    const exact = having((name) => name === wanted || name.endsWith(`:${wanted}`));
    const found = exact.length ? exact : having((name) => name.includes(wanted));
    const named = found.slice(0, 4).map(([kind, name]) => `${kind} ${name}`).join(", ");
    const rest = found.length > 4 ? ` and ${found.length - 4} more` : "";
    search.querySelector("output").textContent = found.length ? named + rest : "Nothing has that name.";
    if (found.length) show(found);
  });
  search?.addEventListener("reset", () => {
    search.querySelector("output").value = "";
    search.querySelector("output").defaultValue = "";
    show([]);
  });
  for (const link of root.querySelectorAll("[data-target]")) {
    const names = data.targets[link.dataset.target];
    link.addEventListener("click", () => show(data.places.filter(([kind, name]) => names.includes(`${kind} ${name}`))));
  }

  // A long report draws each chart only as it comes near.
  const charts = root.querySelectorAll(".chart");
  const observer = new IntersectionObserver(
    (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
    { rootMargin: "1500px" },
  );
  charts.forEach((chart) => observer.observe(chart));
  window.onbeforeprint = () => charts.forEach(draw);
}

// The table of many networks. Each one's report is unpacked when it is opened.
function browse(sections) {
  const [table, article, filter] = ["networks", "network", "filter"].map((id) => document.getElementById(id));
  const rows = [...table.querySelectorAll("tbody tr")];
  const { compare } = new Intl.Collator(undefined, { numeric: true });
  table.querySelectorAll("th").forEach((header, column, headers) => header.addEventListener("click", () => {
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    headers.forEach((other) => { other.ariaSort = null; });
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    rows.sort((one, other) => sign * compare(one.cells[column].textContent, other.cells[column].textContent));
    table.querySelector("tbody").append(...rows);
  }));
  filter.addEventListener("input", () => {
    const wanted = filter.value.trim().toLowerCase();
    for (const row of rows) {
      const words = [...[...row.cells].map((cell) => cell.textContent), row.dataset.words];
      row.hidden = !words.join("\n").toLowerCase().includes(wanted);
    }
    document.getElementById("shown").textContent = `${rows.filter((row) => !row.hidden).length} of ${rows.length}`;
  });

  async function open() {
    const section = sections[location.hash.match(/^#network-(\d+)$/)?.[1]];
    if (!section) return;
    const bytes = Uint8Array.from(atob(section), (letter) => letter.charCodeAt(0));
    const data = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
    article.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    article.innerHTML = `<a href="#filter">All networks</a>${data.html}`;
    article.hidden = false;
    start(article, data);
    article.scrollIntoView();
  }
  window.addEventListener("hashchange", open);
  open();
}

const whole = JSON.parse(document.getElementById("data").textContent);
if (whole.sections) browse(whole.sections);
else start(document, whole);
