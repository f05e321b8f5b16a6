const COLOURS = { tide: "#0b6e7f", amber: "#c9761a", grey: "#8a98a3", red: "#b3261e", violet: "#6a4fa3", ink: "#14232e" };
const AXIS = { gridcolor: "#e8edf0", zerolinecolor: "#b9c4cc", automargin: true };
const THEME = {
  layout: {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: COLOURS.ink },
    colorway: Object.values(COLOURS),
    margin: { l: 10, r: 10, t: 30, b: 10 },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    xaxis: AXIS,
    yaxis: AXIS,
  },
};
const CONFIG = { responsive: true, displayModeBar: false, showTips: false, doubleClick: false };
const PRINTED_WIDTH = 680;

for (const chart of document.querySelectorAll("[data-figure]")) {
  const figure = JSON.parse(chart.dataset.figure);
  Plotly.newPlot(chart, figure.data, { ...figure.layout, template: THEME }, { ...CONFIG, doubleClick: "reset" });
}

// A chart is drawn at a fixed size, and printing sends no resize event.
function resizeOn(event, size) {
  addEventListener(event, () => document.querySelectorAll(".js-plotly-plot").forEach((chart) => Plotly.relayout(chart, size(chart))));
}
resizeOn("beforeprint", (chart) => ({ width: PRINTED_WIDTH, height: chart.clientHeight }));
resizeOn("afterprint", () => ({ width: null, height: null, autosize: true }));
