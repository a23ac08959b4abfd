// A member's energy and money by day, month and year, and their statements.

import { meter } from "./cards.js";
import { byId, html, show } from "./dom.js";
import { calendar, number, percent, seconds, sentence } from "./format.js";
import { get, request } from "./live.js";

const EVERY_MS = 60000;
const { day, month } = calendar("UTC");
const NAMES = { days: (text) => day(seconds(text)), months: (text) => month(seconds(text)), years: (text) => text };
const NOTES = {
  days: "“At the tariff” is before your share of the community’s saving, which is worked out by the month.",
  months: "A month may still change until it is closed. Below zero is paid to you.",
  years: "Below zero is paid to you.",
};
const ENERGIES = { used_kwh: "Used", generated_kwh: "Generated", import_kwh: "Taken in", export_kwh: "Given out" };

export class History {
  constructor() {
    byId("span").addEventListener("change", () => this.load());
    byId("periods").addEventListener("click", ({ target }) => target.dataset.month && this.download(target.dataset.month));
  }

  update(view) {
    const due = !this.view || Date.now() - this.loadedMs > EVERY_MS || Math.abs(seconds(view.time) - this.loadedS) > 3600;
    this.view = view;
    if (due) this.load();
  }

  async load() {
    [this.loadedMs, this.loadedS] = [Date.now(), seconds(this.view.time)];
    byId("history").hidden = false;
    await get("history").then((history) => this.draw(history), (error) => show(byId("history-note"), sentence(error.message)));
  }

  draw(history) {
    const span = byId("span").querySelector(":checked").value;
    const money = span === "days" ? { at_tariff: "At the tariff" } : { saving: "Saved", due: "To pay" };
    const cell = (tag, key, text) => html(tag, { class: key in money || (key === "used_kwh" && span !== "months") ? null : "wide" }, text);
    const download = ({ period, due, closed }) =>
      html("td", {}, due != null && html("button", { "data-month": period }, closed ? "Statement" : "So far"));
    const head = [
      html("th"),
      Object.entries(ENERGIES).map(([key, label]) => cell("th", key, `${label}, kWh`)),
      html("th", { class: "wide" }),
      html("th", {}, "Self-sufficient"),
      Object.entries(money).map(([key, label]) => cell("th", key, `${label}, ${this.view.currency}`)),
      span === "months" && html("th"),
    ];
    const line = (row) => [
      html("td", {}, NAMES[span](row.period)),
      Object.keys(ENERGIES).map((key) => cell("td", key, number(row[key]))),
      html("td", { class: "share wide" }, meter("pv", row.self_sufficiency)),
      html("td", {}, percent(row.self_sufficiency)),
      Object.keys(money).map((key) => cell("td", key, number(row[key], 2))),
      span === "months" && download(row),
    ];
    show(
      byId("periods"),
      html("thead", {}, html("tr", {}, ...head)),
      html("tbody", {}, history[span].map((row) => html("tr", {}, ...line(row)))),
    );
    show(byId("history-note"), history[span].length > 0 ? NOTES[span] : "Nothing has been metered yet.");
  }

  // A plain link could not carry the key.
  async download(month) {
    try {
      const href = URL.createObjectURL(await (await request("GET", "statement", { month })).blob());
      html("a", { href, download: `statement-${month}.html` }).click();
    } catch (error) {
      show(byId("history-note"), sentence(error.message));
    }
  }
}
