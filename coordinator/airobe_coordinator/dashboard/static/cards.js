// The cards that the overview and a site's page have in common.

import { byId, html, show, svg } from "./dom.js";
import { flows, parts } from "./flows.js";
import { amount, calendar, number, percent, seconds } from "./format.js";

export const STATES = {
  ok: { label: "Healthy", tone: "good" },
  shadow: { label: "In shadow mode", tone: "quiet" },
  paused: { label: "Paused", tone: "quiet" },
  warning: { label: "Has a warning", tone: "caution" },
  fallback: { label: "In fallback", tone: "caution" },
  silent: { label: "Silent", tone: "alarm" },
};
const ACTIONS = { charge: "Charge", discharge: "Discharge", rest: "Rest" };

export const heading = (title, aside) =>
  html("div", { class: "bar" }, html("h2", {}, title), html("span", { class: "quiet" }, aside));

export const big = (value, small) => html("p", { class: "big" }, value, " ", html("small", {}, small));

export function meter(tone, share, mark) {
  const along = (part) => `${100 * Math.max(0, Math.min(1, part ?? 0))}%`;
  return svg(
    "svg",
    { class: `meter tone-${tone}`, "aria-hidden": "true" },
    [1, share].map((part) => svg("rect", { width: along(part), height: 8, rx: 4 })),
    mark != null && svg("line", { x1: along(mark), x2: along(mark), y2: 8 }),
  );
}

export const charged = ({ energy_kwh, capacity_kwh }) =>
  energy_kwh == null || !capacity_kwh ? null : energy_kwh / capacity_kwh;

export function showFlows({ now, currency }, more) {
  const price = now.import_price != null && `import at ${number(now.import_price, 3)} ${currency}/kWh`;
  show(byId("flows"), heading("Power now", price), flows(now), html("p", { class: "quiet" }, parts(now)), more);
}

export function showBatteries(title, { now, next, time, timezone }, whyNoPlan) {
  if (!now.capacity_kwh) return show(byId("batteries"), heading(title), html("p", { class: "quiet" }, "None."));
  const times = calendar(timezone);
  const when = (iso) => {
    const today = times.day(seconds(iso)) === times.day(seconds(time));
    return `${today ? "" : `${times.weekday(seconds(iso))} `}${times.clock(seconds(iso))}`;
  };
  const steps = next.flatMap((step, i) => [
    html("span", { class: "quiet" }, i === 0 ? "Now" : when(step.start)),
    html(i === 0 ? "b" : "span", {}, ACTIONS[step.action], i === next.length - 1 && ` until ${when(step.end)}`),
    html("span", {}, step.action !== "rest" && amount(step.energy_kwh, "kWh")),
  ]);
  const capacity = amount(now.capacity_kwh, "kWh");
  const stored =
    now.energy_kwh == null ? `of ${capacity}; no reading` : `${number(now.energy_kwh)} of ${capacity} stored`;
  return show(
    byId("batteries"),
    heading(title),
    big(percent(charged(now)), stored),
    meter("battery", charged(now)),
    steps.length > 0 ? html("div", { class: "steps" }, steps) : html("p", { class: "quiet" }, whyNoPlan),
  );
}

export function savings({ savings: month, currency }, payer, linked = true) {
  if (!month) return [heading("Saved this month"), html("p", { class: "quiet" }, "Nothing is billed yet.")];
  const money = (value) => number(value, 2);
  return [
    heading(month.saving < 0 ? "Lost this month" : "Saved this month", linked && html("a", { href: "statement" }, "Statement")),
    big(money(Math.abs(month.saving)), currency),
    html("p", { class: "quiet" }, `${payer} ${money(month.bill)}, against ${money(month.alone)} alone.`),
  ];
}
