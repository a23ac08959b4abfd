// A member's own page: what my things do and why, what I have saved, what is wrong, and my say.

import { heading, savings, showFlows } from "./cards.js";
import { byId, html, show } from "./dom.js";
import { amount, count, duration, number, seconds, sentence } from "./format.js";
import { History } from "./history.js";
import { banner, get, keepFresh } from "./live.js";
import { Panels } from "./panels.js";
import { Say } from "./say.js";
import { lateThings, notices, row, thingRows } from "./things.js";

const [panels, say, history] = [new Panels(byId("charts")), new Say(), new History()];

function showStatus(view) {
  const troubles = [...lateThings(view), ...view.warnings.map(sentence)];
  if (view.state === "silent") {
    const since = view.heard ? ` for ${duration(seconds(view.time) - seconds(view.heard))}` : "";
    return banner("alarm", `Your site has not been heard${since}`, null, ["Check its agent’s power and network."]);
  }
  if (view.state === "fallback") troubles.push("Your site has no plan, so its battery serves it alone.");
  const lines = [...troubles, ...notices(view)];
  if (troubles.length > 0) return banner("caution", `${count(troubles.length, "thing")} to look at`, null, lines);
  return view.state === "paused" ? banner("quiet", "Steering is paused", null, lines) : banner("good", "All is well", null, lines);
}

function totals({ totals, currency }) {
  const line = (title, value) => row(title, html("b", {}, value));
  const lines = [
    line("Between neighbours now", amount(totals.shared_kw, "kW")),
    line(totals.grid_kw < 0 ? "To the grid now" : "From the grid now", amount(Math.abs(totals.grid_kw), "kW")),
    totals.saving != null && line("Saved this month", `${number(totals.saving, 2)} ${currency}`),
  ];
  return [heading("The community", count(totals.sites, "site")), html("ul", { class: "rows" }, lines)];
}

keepFresh(
  () => get("site"),
  (view) => {
    document.title = `${view.name} · airobe`;
    byId("own").hidden = false;
    show(byId("community"), view.name);
    showStatus(view);
    show(byId("things"), view.things.length > 0 && [heading("Your things"), html("ul", { class: "rows" }, thingRows(view))]);
    show(byId("savings"), savings(view, "You pay", false));
    say.update(view);
    showFlows(view);
    show(byId("totals"), totals(view));
    history.update(view);
    panels.update(view.series, view);
  },
);
