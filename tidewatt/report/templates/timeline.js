// Draws at most a few thousand points at any zoom, so that a year opens at once.
const BUCKETS = 600;
const DAY = 86400;

async function unpack(packed) {
  const bytes = Uint8Array.from(atob(packed), (character) => character.charCodeAt(0));
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

// The lowest and the highest slot of each bucket, so that no spike is lost and each point is a real slot.
function extremes(values, first, end) {
  const width = Math.ceil((end - first) / BUCKETS);
  const kept = [];
  for (let start = first; start < end; start += width) {
    let [low, high] = [start, start];
    for (let slot = start; slot < Math.min(start + width, end); slot++) {
      if (values[slot] === null) continue;
      if (values[low] === null || values[slot] < values[low]) low = slot;
      if (values[high] === null || values[slot] > values[high]) high = slot;
    }
    kept.push(...new Set([Math.min(low, high), Math.max(low, high)]));
  }
  return kept;
}

async function drawTimeline(chart, readout) {
  const slots = await unpack(chart.dataset.slots);
  const count = slots.reason.length;
  const lines = [
    ["price", "Price", "y", COLOURS.amber],
    ["demand", "Load", "y2", COLOURS.grey],
    ["grid", "Grid draw", "y2", COLOURS.tide],
    ["stored", "Stored", "y3", COLOURS.violet],
    ["backlog", "Work waiting", "y3", COLOURS.ink],
  ].filter(([key]) => key in slots);

  // Plotly knows no time zones, so the axis is given the site's clock time as if it were UTC.
  const offset = (slot) => slots.offsets.findLast(([from]) => from <= slot)?.[1] ?? slots.offsets[0][1];
  const clock = (slot) => new Date((slots.first + slot * slots.step + offset(slot)) * 1000).toISOString().slice(0, 16).replace("T", " ");
  const slotAt = (text) => {
    const local = Date.parse(text.length > 10 ? text.replace(" ", "T").padEnd(16, ":00") + "Z" : text) / 1000 - slots.first;
    return Math.round((local - offset(local / slots.step)) / slots.step);
  };

  function draw(from, to) {
    const first = Math.max(0, Math.min(from, count - 2));
    const end = Math.min(count, Math.max(to, first + 2));
    const traces = lines.map(([key, name, yaxis, color]) => {
      const kept = extremes(slots[key], first, end);
      const line = { color, width: end - first > BUCKETS ? 1 : 1.5, shape: yaxis === "y3" ? "linear" : "hv" };
      return { name, yaxis, line, mode: "lines", hoverinfo: "none", customdata: kept, x: kept.map(clock), y: kept.map((slot) => slots[key][slot]) };
    });
    if (slots.reserve > 0) {
      const line = { color: COLOURS.red, width: 1, dash: "dash" };
      traces.push({ name: "Reserve", yaxis: "y3", line, mode: "lines", hoverinfo: "skip", x: [clock(first), clock(end)], y: [slots.reserve, slots.reserve] });
    }
    const panel = (text, domain) => ({ title: { text }, domain, fixedrange: true });
    return Plotly.react(chart, traces, {
      template: THEME,
      hovermode: "x",
      xaxis: { range: [clock(first), clock(end)], anchor: "y3", showspikes: true, spikemode: "across", spikethickness: 1, spikedash: "solid", spikecolor: COLOURS.grey },
      yaxis: panel("$/MWh", [0.68, 1]),
      yaxis2: panel("kW", [0.32, 0.63]),
      yaxis3: { ...panel("kWh", [0, 0.27]), rangemode: "tozero" },
    }, CONFIG);
  }

  function explain(slot) {
    const figure = (key) => slots[key][slot].toLocaleString("en-US");
    const price = slots.price[slot] === null ? "no price" : `${figure("price")} $/MWh`;
    const stored = slots.stored ? ` · ${figure("stored")} kWh stored` : "";
    readout.textContent = `${clock(slot)} · ${price} · ${figure("grid")} kW from the grid${stored}\n${slots.reason[slot]}`;
  }

  const around = (days) => [slots.best_day, slots.best_day + DAY / slots.step].map((slot, side) => slot + (side ? 1 : -1) * Math.floor(days / 2) * DAY / slots.step);
  const views = { all: [0, count], week: around(7), day: around(1) };
  await draw(...views.week);
  explain(slots.best_slot);
  for (const button of document.querySelectorAll("[data-view]")) button.onclick = () => draw(...views[button.dataset.view]);
  for (const event of ["plotly_hover", "plotly_click"]) chart.on(event, ({ points }) => explain(points[0].customdata));
  chart.on("plotly_doubleclick", () => draw(...views.all));
  chart.on("plotly_relayout", (change) => {
    if ("xaxis.range[0]" in change || "xaxis.range[1]" in change) draw(...chart.layout.xaxis.range.map(slotAt));
  });
  chart.dataset.ready = "true";
}

drawTimeline(document.getElementById("timeline"), document.getElementById("reason"));
