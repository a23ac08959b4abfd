// The report's charts, and the two controls that choose which days they show.

import { byId, show } from "./dom.js";
import { calendar, seconds } from "./format.js";
import { Panels } from "./panels.js";

const run = JSON.parse(byId("run").textContent);
const panels = new Panels(byId("charts"));
const perDay = (24 * 60) / run.series.slot_minutes;
const total = run.series.columns.grid_kw.length;

function showDays() {
  const slots = Math.min(total, Number(byId("days").value) * perDay);
  byId("from").max = Math.ceil((total - slots) / perDay);
  byId("from").hidden = slots === total;
  const first = Math.min(byId("from").valueAsNumber * perDay, total - slots);
  const day = (slot) => calendar(run.timezone).day(seconds(run.series.start) + slot * run.series.slot_minutes * 60);
  show(byId("shown"), [...new Set([day(first), day(first + slots - 1)])].join(" to "));
  panels.update(run.series, run, first, first + slots);
}

byId("days").addEventListener("input", showDays);
byId("from").addEventListener("input", showDays);
showDays();
