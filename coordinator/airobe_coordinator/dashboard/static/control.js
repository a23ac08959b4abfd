// The operator's page: place, preview and cancel orders, and see who changed what.

import { byId, html, show } from "./dom.js";
import { amount, calendar, count, fromLocal, nextClock, number, percent, seconds, toIso, toLocal } from "./format.js";
import { banner, get, keepFresh, send, tell } from "./live.js";
import { orderWords, row } from "./things.js";

const MEANINGS = {
  limit: "Batteries, cars, heaters and curtailment keep the exchange within it, as far as they can.",
  pause: "No plan is sent. Batteries serve their own sites, and loads run by themselves.",
};
const TONES = { "in force": "caution", coming: "load", ended: "quiet", cancelled: "quiet" };
const CHANGES_SHOWN = 30;
const form = byId("order");
let view;

const author = () => (byId("by").value.trim() ? `${byId("by").value.trim()}, on the dashboard` : "the dashboard");
const waysOf = (order) => ["import", "export"].filter((way) => order[`${way}_limit_kw`] != null);

function showFields() {
  const limit = form.elements.kind.value === "limit";
  show(byId("meaning"), MEANINGS[form.elements.kind.value]);
  for (const part of form.querySelectorAll(".for-limit")) part.hidden = (part.control ?? part).disabled = !limit;
  byId("site-field").hidden = byId("site").disabled = byId("node").value !== "site";
}

function typedOrder() {
  const given = (id, read) => (byId(id).disabled || byId(id).value === "" ? undefined : read(byId(id).value));
  const moment = (text) => toIso(fromLocal(text, view.timezone));
  return {
    kind: form.elements.kind.value,
    site: given("site", String),
    feeder: byId("node").value.match(/^feeder:(.*)/)?.[1],
    start: given("start", moment),
    end: given("end", moment),
    import_limit_kw: given("import", Number),
    export_limit_kw: given("export", Number),
    by: author(),
  };
}

function previewWords(order, preview) {
  const peak = (peaks, way) => amount(peaks[`${way}_kw`], "kW");
  const cut = !order.end || seconds(preview.until) < seconds(order.end);
  return [
    preview.can_be_met ? "It can be met." : "It cannot be met.",
    ...waysOf(order).map((way) => `Highest ${way}: ${peak(preview.with_limit, way)}, against ${peak(preview.without_limit, way)} without it.`),
    `${preview.can_be_met ? "It" : "Trying"} costs about ${number(preview.cost, 2)} ${view.currency}.`,
    cut ? `The plan reaches to ${calendar(view.timezone).moment(seconds(preview.until))}.` : "",
  ].join(" ");
}

async function submit(event) {
  event.preventDefault();
  const order = typedOrder();
  if (order.kind === "limit" && waysOf(order).length === 0) {
    tell("alarm", "Give the most import, the most export, or both.");
  } else if (event.submitter === byId("preview")) {
    tell("quiet", "Planning…");
    const preview = await send("POST", "orders/preview", order);
    if (preview) tell(preview.can_be_met ? "good" : "alarm", previewWords(order, preview));
  } else {
    const placed = await send("POST", "orders", order);
    if (placed) tell("good", `Order ${placed.id} is placed.`);
  }
}

function verdict(order) {
  const { outcome, state } = order;
  if (order.kind === "pause" || state === "coming") return null;
  if (!outcome) return state === "ended" ? "Nothing was measured, so it is not known whether it was met." : null;
  const highest = waysOf(order).map((way) => `highest ${way} ${amount(outcome[`highest_${way}_kw`], "kW")}`);
  const headline = outcome.met ? (state === "in force" ? "Met so far" : "Met") : `Not met, by ${amount(outcome.over_kwh, "kWh")}`;
  const share = state === "in force" ? 1 : outcome.measured_seconds / (seconds(order.cancelled ?? order.end) - seconds(order.start));
  const gaps = share < 0.95 ? ` All sites reported for only ${percent(share)} of the time.` : "";
  return html("span", { class: `verdict tone-${outcome.met ? "good" : "alarm"}` }, `${headline}: ${highest.join(", ")}.${gaps}`);
}

const stands = (order) => ["in force", "coming"].includes(order.state);

function orderRow(order) {
  const { moment } = calendar(view.timezone);
  const end = order.cancelled ?? order.end;
  const span = `${moment(seconds(order.start))} ${end ? `to ${moment(seconds(end))}` : "until cancelled"}`;
  return row(
    [html("span", { class: `state dot tone-${TONES[order.state]}` }, `Order ${order.id}, ${order.state}`), " ", html("b", {}, orderWords(order))],
    stands(order) && html("button", { "data-id": order.id, "aria-label": `Cancel order ${order.id}` }, "Cancel"),
    `${span}. Placed by ${order.by}.`,
    verdict(order),
  );
}

function furnishForm() {
  const feeders = view.feeders.map((id) => new Option(`Feeder ${id}`, `feeder:${id}`));
  byId("node").append(new Option("The community", ""), ...feeders, new Option("One site", "site"));
  const startS = nextClock("17:00", seconds(view.time), view.timezone);
  [byId("start").value, byId("end").value] = [startS, startS + 7200].map((timeS) => toLocal(timeS, view.timezone));
  get("sites", { limit: 1000 }).then(({ sites }) => byId("site-ids").append(...sites.map((site) => new Option(site.name, site.id))));
  showFields();
}

keepFresh(
  () => get("orders"),
  (fresh) => {
    const first = !view;
    view = fresh;
    if (first) furnishForm();
    const inForce = view.orders.filter((order) => order.state === "in force").length;
    banner(inForce ? "caution" : "good", inForce ? `${count(inForce, "order")} in force` : "No order is in force", `Times are in ${view.timezone}`);
    const orNone = (rows) => (rows.length > 0 ? rows : html("li", { class: "quiet" }, "None yet."));
    const changeRow = ({ time, site, by, what }) =>
      row(site ? `Site ${site} ${what}` : `The operator ${what}`, null, `${calendar(view.timezone).moment(seconds(time))}. From ${by}.`);
    show(byId("orders"), orNone(view.orders.toSorted((a, b) => stands(b) - stands(a)).map(orderRow)));
    show(byId("changes"), orNone(view.changes.slice(0, CHANGES_SHOWN).map(changeRow)));
  },
);

form.addEventListener("submit", submit);
form.addEventListener("input", () => tell("quiet", ""));
form.addEventListener("change", ({ target }) => {
  if (target.value === "pause" && target.name === "kind") byId("start").value = byId("end").value = "";
  showFields();
});
byId("orders").addEventListener("click", async ({ target }) => {
  const { id } = target.dataset;
  if (id && (await send("DELETE", `orders/${id}`, undefined, { by: author() }))) tell("good", `Order ${id} is cancelled.`);
});
