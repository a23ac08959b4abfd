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
  const words = { x: x + side * 10, "text-anchor": side < 0 ? "end" : "start" };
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

export function flows({ load_kw, pv_kw, curtailed_kw, battery_kw, grid_kw }) {
  const minus = (kw) => (kw == null ? null : -kw);
  const solarKw = pv_kw == null ? null : pv_kw - curtailed_kw;
  const arms = [
    { label: named(curtailed_kw, "Solar, curtailed", "", "Solar"), tone: "pv", inwardKw: solarKw, side: -1, row: -1 },
    { label: named(grid_kw, "From grid", "To grid", "Grid"), tone: "grid", inwardKw: grid_kw, side: 1, row: -1 },
    {
      label: named(battery_kw, "To battery", "From battery", "Battery"),
      tone: "battery",
      inwardKw: minus(battery_kw),
      side: -1,
      row: 1,
    },
    { label: "Load", tone: "load", inwardKw: minus(load_kw), side: 1, row: 1 },
  ];
  const largestKw = Math.max(...arms.map(({ inwardKw }) => Math.abs(inwardKw)));
  return svg(
    "svg",
    { class: "flows", viewBox: "0 0 300 146" },
    arms.map((each) => arm(each, largestKw)),
    svg("circle", { cx: HUB.x, cy: HUB.y, r: 8 }),
  );
}
