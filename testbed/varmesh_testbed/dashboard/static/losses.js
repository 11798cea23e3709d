// Losses over time, between the value without control and the optimum, with the faults marked.
import { Chart, paint, timeAxis, valueAxis } from "./chart.js";
import { BLUE, FONT, GREEN, MUTED, VERMILION, clockTime, extent, power, powerUnit } from "./kit.js";

const CURVES = [
  { key: "uncompensated_w", label: "Without control", colour: MUTED, mark: "dashed", dash: [7, 5] },
  { key: "optimum_w", label: "Optimum", colour: GREEN, mark: "dashed", dash: [3, 3] },
  { key: "attainable_w", label: "Optimum under outage", colour: "#b8508b", mark: "dotted", dash: [1.5, 4] },
  { key: "losses_w", label: "Losses", colour: BLUE, width: 2.2 },
];
const FAULT_LANES = 4;

/** Shades each fault's time, and names it where there is room. */
export function markFaults(plot, faults) {
  paint(plot, (ctx, width, height) => {
    ctx.font = `600 11px ${FONT}`;
    ctx.textAlign = "left";
    ctx.textBaseline = "top";
    const spans = faults.map(({ text, start_s, end_s }) => {
      const left = plot.valToPos(start_s, "x");
      return { text, left, right: end_s == null ? width : plot.valToPos(end_s, "x") };
    });
    ctx.fillStyle = `${VERMILION}12`;
    ctx.beginPath();
    for (const { left, right } of spans) ctx.rect(left, 0, right - left, height);
    ctx.fill();
    const taken = Array(FAULT_LANES).fill(-Infinity);
    for (const { text, left, right } of spans) {
      if (right < 0 || left > width) continue;
      ctx.fillStyle = `${VERMILION}90`;
      ctx.fillRect(left, 0, 1, height);
      const room = ctx.measureText(text).width;
      const from = Math.max(4, Math.min(left + 5, width - room - 4));
      const lane = taken.findIndex((end) => end < from);
      if (lane < 0) continue;
      taken[lane] = from + room + 8;
      ctx.fillStyle = "#a34700";
      ctx.fillText(text, from, 4 + 14 * lane);
    }
  });
}

export class LossChart {
  constructor(box) {
    this.losses = { time_s: [], faults: [] };
    this.span = [0, 1];
    this.unit = "W";
    const series = CURVES.map(({ colour, dash, width }) => ({
      stroke: colour,
      width: width ?? 1.6,
      dash: dash?.map((length) => length * devicePixelRatio),
      points: { show: false },
    }));
    const padded = (_plot, low, high) => {
      if (low == null) return [0, 1];
      const room = Math.max(high - low, Math.abs(high) * 1e-3, 1e-9);
      return [low - 0.08 * room, high + (this.losses.faults.length ? 0.22 : 0.08) * room];
    };
    const options = {
      series: [{}, ...series],
      scales: { x: { time: false, range: () => this.span }, y: { range: padded } },
      axes: [timeAxis(), valueAxis(() => this.unit)],
      hooks: { drawAxes: [(plot) => markFaults(plot, this.losses.faults)] },
    };
    this.chart = new Chart(box, options, (row) => this.describe(row));
  }

  update(losses, span) {
    // The second optimum is drawn only where an outage sets it apart from the first.
    const apart = (watts, row) => (watts > losses.optimum_w[row] * (1 + 1e-5) ? watts : null);
    this.losses = { ...losses, attainable_w: losses.attainable_w.map(apart) };
    this.span = span;
    const [unit, size] = powerUnit(extent(losses.losses_w, losses.uncompensated_w)?.[1] ?? 0);
    this.unit = unit;
    const scaled = ({ key }) => this.losses[key].map((watts) => watts && watts / size);
    this.chart.plot.setData([losses.time_s, ...CURVES.map(scaled)]);
    const shown = CURVES.filter(({ key }) => key !== "attainable_w" || extent(this.losses[key]));
    const marks = losses.faults.length ? [{ label: "Fault", colour: "#f3cdb0", mark: "block" }] : [];
    this.chart.setLegend([shown.pop(), ...shown, ...marks]);
  }

  describe(row) {
    const { losses } = this;
    const at = losses.time_s[row];
    const curves = CURVES.filter(({ key }) => losses[key][row] != null).reverse();
    const faults = losses.faults.filter((f) => f.start_s <= at && at < (f.end_s ?? Infinity));
    return [
      clockTime(at, 1),
      ...curves.map(({ key, label }) => `${label}: ${power(losses[key][row])}`),
      ...faults.slice(0, 5).map((fault) => `Fault: ${fault.text}`),
    ];
  }
}
