// One site's page.

import { STATES, heading, savings, showBatteries, showFlows } from "./cards.js";
import { byId, html, show } from "./dom.js";
import { amount, duration, number, seconds, sentence } from "./format.js";
import { banner, get, keepFresh } from "./live.js";
import { Panels } from "./panels.js";
import { lateThings, nameOf, notices, thingRows, wishRow } from "./things.js";

const id = new URLSearchParams(location.search).get("id") ?? "";
const panels = new Panels(byId("charts"));
const MEANINGS = {
  silent: "The plan does not count on its battery. Check its agent and its network.",
  fallback: "The agent has no valid plan, so its battery serves the site alone.",
  shadow: "The agent receives plans but leaves the battery alone.",
};

function equipment({ description }) {
  const { pv_peak_kw, wind_peak_kw, curtailable, battery, loads = [] } = description ?? {};
  const solar = pv_peak_kw > 0 && `Solar: ${amount(pv_peak_kw, "kW")} peak${curtailable ? ", curtailable" : ""}`;
  const power = battery && `${number(battery.max_charge_kw)} kW in, ${number(battery.max_discharge_kw)} kW out`;
  const lines = [`Id: ${id}`, solar, battery && `Battery: ${amount(battery.capacity_kwh, "kWh")}, ${power}`];
  lines.push(wind_peak_kw > 0 && `Wind: ${amount(wind_peak_kw, "kW")} peak`);
  lines.push(...loads.map((load) => `${nameOf(load.id)}: ${load.kind}, ${amount(load.max_kw, "kW")}`));
  return [heading("Equipment"), html("div", { class: "quiet" }, lines.map((line) => html("p", {}, line)))];
}

keepFresh(
  () => get("site", { id }),
  (view) => {
    const { label, tone } = STATES[view.state];
    const ago = view.heard && `last heard ${duration(Math.max(0, seconds(view.time) - seconds(view.heard)))} ago`;
    document.title = `${view.name} · airobe`;
    const lines = [MEANINGS[view.state] ?? [], view.warnings.map(sentence), lateThings(view), notices(view)].flat();
    banner(tone, `${view.name}: ${label.toLowerCase()}`, ago ?? "not heard since the coordinator started", lines);
    showFlows(view);
    showBatteries("Battery", view, "The plan has nothing for this battery.");
    show(byId("savings"), savings(view, "The site pays"));
    show(byId("equipment"), equipment(view));
    const rows = [...thingRows(view), ...view.wishes.map((wish) => wishRow(wish, view))];
    show(byId("things"), rows.length > 0 && [heading("Things and wishes"), html("ul", { class: "rows" }, rows)]);
    panels.update(view.series, view);
  },
);
