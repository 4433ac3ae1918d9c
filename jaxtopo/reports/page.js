"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const map = document.getElementById("map");
const search = document.getElementById("search");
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

search.addEventListener("submit", (event) => {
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
search.addEventListener("reset", () => {
  search.querySelector("output").value = "";
  search.querySelector("output").defaultValue = "";
  show([]);
});
for (const link of document.querySelectorAll("[data-target]")) {
  const names = data.targets[link.dataset.target];
  link.addEventListener("click", () => show(data.places.filter(([kind, name]) => names.includes(`${kind} ${name}`))));
}

// A long report draws each chart only as it comes near.
const charts = document.querySelectorAll(".chart");
const observer = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach((entry) => draw(entry.target)),
  { rootMargin: "1500px" },
);
charts.forEach((chart) => observer.observe(chart));
window.addEventListener("beforeprint", () => charts.forEach(draw));
