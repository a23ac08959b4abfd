// Keeps a page fresh, and says so plainly when it is not.

import { byId, html, show } from "./dom.js";
import { calendar, duration, seconds, sentence } from "./format.js";

const EVERY_MS = 1000;
const PATIENCE_MS = 8000;
const LONG_PATIENCE_MS = 60000; // for what waits on a plan or a statement
const QUICK = ["overview", "sites", "site", "orders"];

class Refusal extends Error {}

// A link's key is in its fragment. A member's stays there, for the bookmark; the demo's operator has several pages.
function linkKey() {
  const key = /^#[0-9a-f]+$/.test(location.hash) ? location.hash.slice(1) : null;
  if (location.pathname.endsWith("/member/")) return key;
  if (key) sessionStorage.setItem("key", key);
  return sessionStorage.getItem("key");
}

const KEY = linkKey();
addEventListener("hashchange", () => location.reload());

export async function request(method, route, query = {}, body = undefined) {
  const url = new URL(`api/v1/${route}?${new URLSearchParams(query)}`, location.origin + location.pathname);
  const headers = { ...(KEY && { Authorization: `Bearer ${KEY}` }), ...(body && { "Content-Type": "application/json" }) };
  const signal = AbortSignal.timeout(method === "GET" && QUICK.includes(route) ? PATIENCE_MS : LONG_PATIENCE_MS);
  const response = await fetch(url, { method, headers, signal, body: body && JSON.stringify(body) });
  if (!response.ok) throw new Refusal((await response.json()).error);
  return response;
}

export const get = async (route, query) => (await request("GET", route, query)).json();

// Answers a form.
export function tell(tone, text) {
  byId("answer").className = `verdict tone-${tone}`;
  show(byId("answer"), text);
}

// A change. Returns the answer, or tells why there is none and returns null.
export async function send(method, route, body, query) {
  try {
    return await (await request(method, route, query, body)).json();
  } catch (error) {
    tell("alarm", error instanceof Refusal ? sentence(error.message) : "No answer from the coordinator. Try again.");
    return null;
  }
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
