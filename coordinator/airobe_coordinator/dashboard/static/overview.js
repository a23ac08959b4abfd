// The community's page: status, power now, what comes next, the charts and the sites.

import { STATES, big, charged, heading, meter, savings, showBatteries, showFlows } from "./cards.js";
import { byId, html, show } from "./dom.js";
import { amount, count, duration, number, percent, seconds, sentence } from "./format.js";
import { banner, get, keepFresh } from "./live.js";
import { Panels } from "./panels.js";
import { nameOf, notices, row } from "./things.js";

const PAGE = 20;
const panels = new Panels(byId("charts"));
let offset = 0;

function showStatus(view) {
  const { warnings, sites, strategy } = view;
  const total = Object.values(sites).reduce((sum, each) => sum + each, 0);
  const aside = `${number(total - sites.silent, 0)} of ${count(total, "site")} reporting · ${strategy} control`;
  if (warnings.length === 0) return banner("good", "All is well", aside, notices(view));
  const headline = `${count(warnings.length, "thing")} to look at`;
  return banner(sites.silent > 0 ? "alarm" : "caution", headline, aside, [...warnings.map(sentence), ...notices(view)]);
}

function risk(view) {
  if (!view.risk) return [heading("Risk"), html("p", { class: "quiet" }, "This strategy holds no reserve.")];
  const { asked, realised } = view.risk;
  if (realised == null) {
    const wish = asked == null ? "" : `${percent(asked)} asked. `;
    return [heading("Risk"), html("p", { class: "quiet" }, `${wish}The realised risk is known after the first day.`)];
  }
  const scale = Math.max(2 * (asked ?? 0), 1.25 * realised, 0.01);
  return [
    heading("Risk"),
    big(percent(realised), asked == null ? "realised, with fixed budgets" : `realised, ${percent(asked)} asked`),
    meter("grid", realised / scale, asked == null ? null : asked / scale),
    html("p", { class: "quiet" }, "How often demand passed the reserve, lately."),
  ];
}

function steeredLoads({ loads }) {
  const line = ({ kind, count: total, running, power_kw }) =>
    row([html("b", {}, `${nameOf(kind)}s`), ` ${number(running, 0)} of ${number(total, 0)} running`], amount(power_kw, "kW"));
  return loads.length > 0 && html("ul", { class: "rows" }, loads.map(line));
}

function siteRow(site, nowS) {
  const { label, tone } = STATES[site.state];
  const silence = site.state === "silent" && site.heard && ` for ${duration(nowS - seconds(site.heard))}`;
  const plus = (kw, moreKw) => (kw == null ? null : kw + moreKw);
  const powersKw = [plus(site.load_kw, site.steered_kw), plus(site.pv_kw, site.wind_kw), site.battery_kw, site.grid_kw];
  const link = html("a", { href: `site?${new URLSearchParams({ id: site.id })}` }, site.name);
  return html(
    "tr",
    {},
    html("td", {}, link),
    html("td", { class: "text" }, html("span", { class: `state dot tone-${tone}` }, label, silence)),
    powersKw.map((kw) => html("td", { class: "wide" }, number(kw))),
    html("td", {}, percent(charged(site))),
  );
}

function showSites({ sites, total }, nowS) {
  show(byId("sites"), sites.map((site) => siteRow(site, nowS)));
  const range = `${number(offset + 1, 0)}–${number(offset + sites.length, 0)} of ${number(total, 0)}`;
  show(byId("range"), sites.length > 0 ? range : "No site found");
  byId("earlier").disabled = offset === 0;
  byId("later").disabled = offset + PAGE >= total;
  byId("pager").hidden = offset === 0 && total > 0 && total <= PAGE;
}

async function load() {
  const query = { search: byId("search").value, offset, limit: PAGE };
  const [overview, list] = await Promise.all([get("overview"), get("sites", query)]);
  return { ...overview, list };
}

const refresh = keepFresh(load, (view) => {
  document.title = `${view.warnings.length > 0 ? `(${view.warnings.length}) ` : ""}${view.community} · airobe`;
  showStatus(view);
  showFlows(view, steeredLoads(view));
  showBatteries("Batteries", view, "There is no plan.");
  show(byId("savings"), savings(view, "Together the sites pay"));
  show(byId("risk"), risk(view));
  panels.update(view.series, view);
  showSites(view.list, seconds(view.time));
});

function turnTo(first) {
  offset = Math.max(0, first);
  refresh();
}

byId("search").addEventListener("input", () => turnTo(0));
byId("earlier").addEventListener("click", () => turnTo(offset - PAGE));
byId("later").addEventListener("click", () => turnTo(offset + PAGE));
