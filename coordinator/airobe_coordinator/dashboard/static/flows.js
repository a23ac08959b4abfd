// The power flows now: four arms that meet at the connection. A thicker arm carries more.

import { svg } from "./dom.js";
import { amount } from "./format.js";

const HUB = { x: 150, y: 78 };
const RESTING_KW = 0.05;

// `inwardKw` flows towards the hub. `side` and `row` are -1 or 1: left or right, top or bottom.
function arm({ label, tone, inwardKw, side, row }, largestKw) {
  const [x, y] = [HUB.x + side * 52, HUB.y + row * 48];
  const resting = !(Math.abs(inwardKw) >= RESTING_KW);
  const width = resting ? 2 : 2 + (5 * Math.abs(inwardKw)) / largestKw;
  const angle = (Math.atan2(y - HUB.y, x - HUB.x) * 180) / Math.PI + (inwardKw > 0 ? 180 : 0);
  const halfway = `translate(${HUB.x + side * 29} ${HUB.y + row * 27}) rotate(${angle})`;
  const words = { x: x + side * 6, "text-anchor": side < 0 ? "end" : "start" };
  return svg(
    "g",
    { class: `tone-${tone}` },
    svg("path", { class: resting ? "resting" : null, "stroke-width": width, d: `M${x},${y}L${HUB.x},${HUB.y}` }),
    !resting && svg("path", { class: "head", transform: halfway, d: "M-5,-8L8,0L-5,8Z" }),
    svg("text", { ...words, y: y - 12 }, label),
    svg("text", { ...words, y: y + 9, class: "value" }, power(inwardKw)),
  );
}

function power(kw) {
  if (kw == null) return amount(null);
  return Math.abs(kw) < 1000 ? amount(Math.abs(kw), "kW") : amount(Math.abs(kw) / 1000, "MW", 2);
}

const named = (kw, above, below, neither) => (kw >= RESTING_KW ? above : kw <= -RESTING_KW ? below : neither);

// Only a site has `shared_kw`: the part of its exchange that is with neighbours.
function exchangeLabel({ grid_kw, shared_kw }) {
  if (!(shared_kw >= RESTING_KW)) return named(grid_kw, "From grid", "To grid", "Grid");
  const all = Math.abs(grid_kw) - shared_kw < RESTING_KW;
  return all ? named(grid_kw, "From neighbours", "To neighbours") : named(grid_kw, "Taken in", "Given out");
}

// What the arms add together, in words.
export function parts({ grid_kw, shared_kw, wind_kw, steered_kw }) {
  const [gridKw, way] = [Math.abs(grid_kw) - shared_kw, grid_kw > 0 ? "from" : "to"];
  return [
    Math.min(shared_kw, gridKw) >= RESTING_KW && `${power(shared_kw)} ${way} neighbours, ${power(gridKw)} ${way} the grid.`,
    wind_kw >= RESTING_KW && `Wind gives ${power(wind_kw)}.`,
    steered_kw >= RESTING_KW && `${power(steered_kw)} of the load is steered.`,
  ]
    .filter(Boolean)
    .join(" ");
}

export function flows(now) {
  const { load_kw, pv_kw, wind_kw, steered_kw, curtailed_kw, battery_kw, grid_kw } = now;
  const source = wind_kw > 0 ? (pv_kw > 0 ? "Solar, wind" : "Wind") : "Solar";
  const minus = (kw) => (kw == null ? null : -kw);
  const solarKw = pv_kw == null ? null : pv_kw + wind_kw - curtailed_kw;
  const arms = [
    { label: named(curtailed_kw, wind_kw > 0 ? "Curtailed" : "Solar, curtailed", "", source), tone: "pv", inwardKw: solarKw, side: -1, row: -1 },
    { label: exchangeLabel(now), tone: "grid", inwardKw: grid_kw, side: 1, row: -1 },
    {
      label: named(battery_kw, "To battery", "From battery", "Battery"),
      tone: "battery",
      inwardKw: minus(battery_kw),
      side: -1,
      row: 1,
    },
    { label: "Load", tone: "load", inwardKw: minus(load_kw == null ? null : load_kw + steered_kw), side: 1, row: 1 },
  ];
  const largestKw = Math.max(...arms.map(({ inwardKw }) => Math.abs(inwardKw)));
  return svg(
    "svg",
    { class: "flows", viewBox: "-16 0 332 146" }, // wide enough for "From neighbours"
    arms.map((each) => arm(each, largestKw)),
    svg("circle", { cx: HUB.x, cy: HUB.y, r: 8 }),
  );
}
