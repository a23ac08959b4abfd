// A site's things, its member's wishes and the operator's orders, in words.

import { html } from "./dom.js";
import { amount, calendar, number, seconds, sentence } from "./format.js";

export const nameOf = (id) => (id == null ? "Battery" : sentence(id.replace(/[-_]/g, " ")).slice(0, -1));

// A line of a list: what it is, something at its right, and remarks below.
export const row = (title, aside, ...remarks) =>
  html(
    "li",
    {},
    html("div", {}, html("p", {}, title), remarks.filter(Boolean).map((text) => html("p", { class: "quiet" }, text))),
    aside,
  );

export const thingRows = ({ things }) =>
  things.map((thing) =>
    row(
      [html("b", {}, nameOf(thing.id)), ` ${thing.doing.toLowerCase()}`, thing.power_kw && ` at ${amount(thing.power_kw, "kW")}`],
      null,
      [thing.status, thing.why].filter(Boolean).map(sentence).join(" "),
    ),
  );

const WISHES = {
  pause: () => "All steering is paused",
  hold: () => "The battery holds its charge",
  charge: () => "The battery charges",
  reserve: (wish) => `The battery keeps ${number(wish.reserve_pct, 0)}% in reserve`,
  ready: (wish) => `${nameOf(wish.load)} gets ${amount(wish.energy_kwh, "kWh", 0)}`,
  boost: (wish) => `${nameOf(wish.load)} is boosted`,
  away: () => "Nobody is home",
};

export function wishRow(wish, { timezone }, aside) {
  const { moment } = calendar(timezone);
  const open = wish.kind === "boost" ? "Until it is done" : "Until it is ended";
  const end = wish.until ? `${wish.kind === "ready" ? "By" : "Until"} ${moment(seconds(wish.until))}` : open;
  return row(html("b", {}, WISHES[wish.kind](wish)), aside, `${end}. Set from ${wish.by}.`);
}

export function orderWords(order) {
  const node = order.site ? `site ${order.site}` : order.feeder ? `feeder ${order.feeder}` : "the community";
  const limits = ["import", "export"]
    .filter((way) => order[`${way}_limit_kw`] != null)
    .map((way) => `${amount(order[`${way}_limit_kw`], "kW")} of ${way}`);
  return sentence(order.kind === "pause" ? `steering of ${node} is paused` : `${node} is limited to ${limits.join(" and ")}`);
}

// For a banner: what is no fault, but explains what the page shows.
export function notices({ orders, guessed, timezone, id }) {
  const until = ({ end }) => (end ? `Until ${calendar(timezone).moment(seconds(end))}` : "Until further notice");
  const whose = id ? "The forecast is" : `At ${number(guessed, 0)} of the sites the forecast is`;
  return [
    ...orders.slice(0, 3).map((order) => `${until(order)}, by the operator’s order: ${orderWords(order).replace(/^./, (c) => c.toLowerCase())}`),
    ...(guessed ? [`${whose} only a guess, as less than a day has been measured.`] : []),
  ];
}

export const lateThings = ({ things }) =>
  things.filter((thing) => thing.at_risk).map((thing) => `${nameOf(thing.id)} will not be ready in time.`);
