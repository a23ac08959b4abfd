// The member's form: choose a wish, send it, and see the site take it.

import { byId, html, show } from "./dom.js";
import { fromLocal, nextClock, seconds, toIso, toLocal } from "./format.js";
import { send, tell } from "./live.js";
import { nameOf, wishRow } from "./things.js";

const PATIENCE_MS = 30000;
const OF_BATTERY = [
  { kind: "reserve", label: "Keep a reserve", meaning: "The battery charges to this level now, and keeps it for a power cut." },
  { kind: "charge", label: "Charge now", meaning: "The battery charges at full power, whatever the price." },
  { kind: "hold", label: "Hold", meaning: "The battery does not discharge." },
];
const OF_SITE = [
  { kind: "away", label: "Away", meaning: "The plan expects an empty house: less load, no hot water and no car." },
  { kind: "pause", label: "Pause", meaning: "Your things follow no plan, and run as they would by themselves." },
];

function ofLoad({ id: load, kind }) {
  const name = nameOf(load);
  const boost = { kind: "boost", load, label: `Boost ${name.toLowerCase()}`, meaning: "It runs now until it is done, whatever the price." };
  const ready = { kind: "ready", load, label: `${name} ready by`, meaning: "It gets this much by then, in the cheapest hours." };
  return kind === "car" ? [ready, boost] : [boost];
}

const keyOf = ({ kind, load }) => `${kind}/${load ?? ""}`;

export class Say {
  constructor() {
    byId("choices").addEventListener("change", () => this.choose());
    byId("lasting").addEventListener("change", () => this.showFields());
    byId("wish").addEventListener("submit", (event) => {
      event.preventDefault();
      this.send(this.wish());
    });
    byId("wishes").addEventListener("click", ({ target }) => {
      if (!target.dataset.kind) return;
      this.send({ kind: target.dataset.kind, load: target.dataset.load, cancel: true });
      byId("choices").querySelector(":checked").focus(); // the button is about to go
    });
  }

  update(view) {
    this.view = view;
    const { battery, loads = [] } = view.description ?? {};
    const choices = [...(battery ? OF_BATTERY : []), ...loads.flatMap(ofLoad), ...OF_SITE];
    if (choices.map(keyOf).join() !== this.choices?.map(keyOf).join()) {
      this.choices = choices;
      const radio = (i) => html("input", { type: "radio", name: "choice", value: i, checked: i === 0 ? "" : null });
      byId("choices").replaceChildren(...choices.map((choice, i) => html("label", {}, radio(i), choice.label)));
      this.choose();
    }
    const end = (wish) =>
      html("button", { "data-kind": wish.kind, "data-load": wish.load, "aria-label": `End ${wish.kind} ${wish.load ?? ""}` }, "End");
    show(byId("wishes"), view.wishes.map((wish) => wishRow(wish, view, end(wish))));
    this.confirm();
  }

  get choice() {
    return this.choices[byId("wish").elements.choice.value];
  }

  choose() {
    const { kind, meaning, label } = this.choice;
    const { time, timezone } = this.view;
    const untilS = kind === "ready" ? nextClock("07:00", seconds(time), timezone) : nextClock("17:00", seconds(time) + 2 * 86400, timezone);
    byId("until").value = toLocal(untilS, timezone);
    show(byId("meaning"), meaning);
    show(byId("until-label"), kind === "ready" ? "Ready by" : "Until");
    show(byId("send"), kind === "ready" ? "Have it ready" : kind === "away" ? "I am away" : label);
    tell("quiet", "");
    this.showFields();
  }

  showFields() {
    const { kind } = this.choice;
    const lasting = !["ready", "away", "boost"].includes(kind);
    const until = lasting ? byId("lasting").value === "date" : kind !== "boost";
    for (const [id, shown] of Object.entries({ reserve: kind === "reserve", energy: kind === "ready", lasting, until })) {
      byId(`${id}-field`).hidden = byId(id).disabled = !shown;
    }
  }

  wish() {
    const { kind, load } = this.choice;
    const given = (id) => (byId(id).disabled || byId(id).value === "" ? null : byId(id).value);
    const amount = (id) => (given(id) == null ? null : Number(given(id)));
    const { time, timezone } = this.view;
    const untilS = given("until") ? fromLocal(given("until"), timezone) : given("lasting") && seconds(time) + 3600 * amount("lasting");
    return { kind, load, until: untilS && toIso(untilS), reserve_pct: amount("reserve"), energy_kwh: amount("energy") };
  }

  async send(wish) {
    const before = this.inForce(wish)?.time;
    this.awaited = null;
    if (!(await send("POST", "wish", wish))) return;
    this.awaited = { wish, before, untilMs: Date.now() + PATIENCE_MS };
    tell("quiet", "Sent. Waiting for your site…");
  }

  inForce(wish) {
    return this.view.wishes.find((each) => keyOf(each) === keyOf(wish));
  }

  // The agent has the last word, so only its reading shows that a wish is in force.
  confirm() {
    if (!this.awaited) return;
    const { wish, before, untilMs } = this.awaited;
    const now = this.inForce(wish);
    if (wish.cancel ? !now : now && now.time !== before) tell("good", wish.cancel ? "Your site has ended it." : "Your site has taken it.");
    else if (Date.now() < untilMs) return;
    else tell("caution", wish.kind === "boost" ? "No boost is running. It may be full already." : "Your site has not taken it. Look for a warning above.");
    this.awaited = null;
  }
}
