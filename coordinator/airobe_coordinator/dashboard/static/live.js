// Keeps a page fresh, and says so plainly when it is not.

import { byId, html, show } from "./dom.js";
import { calendar, duration, seconds, sentence } from "./format.js";

const EVERY_MS = 1000;
const PATIENCE_MS = 8000;

class Refusal extends Error {}

export async function get(route, query = {}) {
  const url = new URL(`api/v1/${route}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  const body = await response.json();
  if (!response.ok) throw new Refusal(body.error);
  return body;
}

export function banner(tone, headline, aside, lines = []) {
  byId("status").className = `card banner tone-${tone}`;
  show(
    byId("status"),
    html("div", { class: "bar" }, html("h2", { class: "dot" }, headline), html("span", { class: "quiet" }, aside)),
    lines.length > 0 && html("ul", {}, lines.map((line) => html("li", {}, line))),
  );
}

// `load` fetches what `render` draws. Returns a function that refreshes at once.
export function keepFresh(load, render) {
  let timer;
  let latest = 0;
  let shownMs = null;

  function trouble(error) {
    const headline = shownMs == null ? "Nothing to show" : "Nothing new to show";
    if (error instanceof Refusal) return banner("caution", headline, sentence(error.message));
    const age = shownMs == null ? "" : `What you see is ${duration((Date.now() - shownMs) / 1000)} old. `;
    return banner("alarm", "Lost contact with the coordinator", `${age}Trying again.`);
  }

  async function refresh() {
    clearTimeout(timer);
    const turn = ++latest;
    const { view, error } = await load().then((view) => ({ view }), (error) => ({ error }));
    if (turn !== latest) return; // a newer request has overtaken this one
    if (!document.hidden) timer = setTimeout(refresh, EVERY_MS);
    document.body.classList.toggle("stale", !view);
    if (!view) return trouble(error);
    shownMs = Date.now();
    show(byId("community"), view.community);
    show(byId("clock"), calendar(view.timezone).moment(seconds(view.time)));
    render(view);
  }

  document.addEventListener("visibilitychange", () => document.hidden || refresh());
  refresh();
  return refresh;
}
