// Which columns go in which chart, for the dashboard and the report alike.
// A trace whose column is absent or empty is left out, and so is a chart without traces.

import { Chart } from "./chart.js";
import { calendar, seconds } from "./format.js";

const line = (label, tone, column, more) => ({ kind: "line", label, tone, column, ...more });
const area = (label, tone, column, more) => ({ kind: "area", label, tone, column, ...more });
const band = (label, tone, lowColumn, column, more) => ({ kind: "band", label, tone, lowColumn, column, ...more });
const faint = { weight: "faint" };
const dashed = { dashed: true };

const PANELS = [
  {
    title: "Battery power",
    unit: "kW",
    note: "above zero charges",
    traces: [
      area("Measured", "battery", "battery_kw"),
      area("Planned", "battery", "planned_battery_kw", faint),
    ],
  },
  {
    title: "Prices",
    digits: 3,
    traces: [
      line("Import", "ink", "import_price"),
      line("Export", "pv", "export_price"),
      line("Import, estimated", "ink", "estimated_import_price", dashed),
      line("Export, estimated", "pv", "estimated_export_price", dashed),
    ],
  },
  {
    title: "Load and generation",
    unit: "kW",
    note: "against the forecast",
    ifGuessed: { note: "the forecast is a first day’s guess" },
    traces: [
      band("Load forecast", "load", "load_low_kw", "load_high_kw"),
      band("Generation forecast", "pv", "pv_low_kw", "pv_high_kw"),
      line("Load", "load", "load_kw"),
      line("Solar and wind", "pv", "pv_kw"),
    ],
  },
  {
    title: "Cars, heaters and appliances",
    unit: "kW",
    traces: [area("Measured", "load", "steered_kw"), area("Planned", "load", "planned_steered_kw", faint)],
  },
  {
    title: "Stored energy",
    unit: "kWh",
    traces: [
      area("Measured", "battery", "energy_kwh", { levelsColumn: "energy_kwh" }),
      area("Planned", "battery", "planned_energy_kwh", { ...faint, levelsColumn: "energy_kwh" }),
      line("Capacity", "quiet", "capacity_kwh", dashed),
    ],
  },
  {
    title: "Grid exchange",
    unit: "kW",
    note: "above zero imports",
    ofSite: { title: "Exchange with neighbours and the grid" },
    traces: [
      area("Measured", "grid", "grid_kw"),
      area("Planned", "grid", "planned_grid_kw", faint),
      line("Planned at midnight", "ink", "committed_kw", dashed),
      line("Import limit", "alarm", "import_limit_kw", dashed),
      line("Export limit", "alarm", "export_limit_kw", dashed),
      line("Ordered import limit", "alarm", "ordered_import_kw"),
      line("Ordered export limit", "alarm", "ordered_export_kw"),
    ],
  },
  {
    title: "Net demand and reserve",
    unit: "kW",
    note: "load less generation",
    traces: [
      band("Reserve", "grid", "forecast_net_kw", "protected_kw", { weight: "firm" }),
      line("Forecast", "quiet", "forecast_net_kw", dashed),
      line("Measured", "ink", "net_kw"),
    ],
  },
];

export class Panels {
  constructor(parent) {
    this.charts = PANELS.map(() => new Chart(parent));
  }

  // series: { start, slot_minutes, columns }, of which the slots from `first` up to `last` are drawn.
  update(series, { timezone, currency, time, id, guessed }, first = 0, last = Infinity) {
    const stepS = series.slot_minutes * 60;
    const column = (name) => series.columns[name]?.slice(first, last);
    const slots = column(Object.keys(series.columns)[0]).length;
    const startS = seconds(series.start) + first * stepS;
    const shared = { startS, stepS, slots, nowS: time && seconds(time), times: calendar(timezone) };
    PANELS.forEach((panel, i) => {
      const traces = panel.traces
        .map((trace) => ({
          ...trace,
          values: column(trace.column),
          low: column(trace.lowColumn),
          levels: column(trace.levelsColumn),
        }))
        .filter((trace) => trace.values?.some((value) => value != null));
      this.charts[i].update({ ...shared, unit: `${currency} per kWh`, ...panel, ...(id && panel.ofSite), ...(guessed && panel.ifGuessed), traces });
    });
  }
}
