// A time chart in SVG. A value is a slot's mean and is drawn as a step; null is a gap.
//
// A trace is { label, tone, kind, values, low?, dashed?, weight?, levels? }. `kind` is "line", "area" or
// "band" (from `low` to `values`). An area with `levels` holds values at each slot's end, joined by
// slopes, and sets out from the one of those `levels` that comes before it.

import { timeTicks, valueTicks } from "./axes.js";
import { html, show, svg } from "./dom.js";
import { number } from "./format.js";

const HEIGHT = 190;
const MARGIN = { top: 14, right: 6, bottom: 22 };
const DIGIT_WIDTH = 6.5;
const TICK_WIDTH = 58;

// Stretches of slots without a gap.
function stretches({ values, low = values }) {
  const found = [];
  values.forEach((value, i) => {
    if (value == null || low[i] == null) return;
    if (found.at(-1)?.at(-1) === i - 1) found.at(-1).push(i);
    else found.push([i]);
  });
  return found;
}

function outline(trace, x, y) {
  const point = (slot, value) => `${x(slot).toFixed(1)},${y(value).toFixed(1)}`;
  const edge = (slots, valueAt) =>
    slots.flatMap((i) => (trace.levels ? [i + 1] : [i, i + 1]).map((slot) => point(slot, valueAt(i))));
  const paths = stretches(trace).map((slots) => {
    const [first] = slots;
    const top = edge(slots, (i) => trace.values[i]);
    const bottom = edge(slots, (i) => trace.low?.[i] ?? 0).reverse();
    if (trace.levels) top.unshift(point(first, 0), point(first, trace.levels[first - 1] ?? trace.values[first]));
    return trace.kind === "line" ? `M${top.join("L")}` : `M${[...top, ...bottom].join("L")}Z`;
  });
  return paths.join("");
}

const look = (trace) =>
  [trace.kind, `tone-${trace.tone}`, trace.dashed && "dashed", trace.weight].filter(Boolean).join(" ");

function swatch(trace) {
  const shape = trace.kind === "line" ? "M0,5H16" : "M0,0H16V10H0Z";
  return svg("svg", { class: "swatch", viewBox: "0 0 16 10" }, svg("path", { class: look(trace), d: shape }));
}

function extent(traces) {
  let [low, high] = [0, 0];
  for (const value of traces.flatMap((trace) => [trace.values, trace.low ?? []].flat())) {
    if (value != null) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

export class Chart {
  constructor(parent) {
    this.caption = html("figcaption");
    this.canvas = svg("svg", { height: HEIGHT, role: "img", tabindex: 0 });
    this.tip = html("div", { class: "tip", hidden: "" });
    this.legend = html("ul", { class: "legend" });
    this.plot = html("div", { class: "plot" }, this.canvas, this.tip);
    this.figure = html("figure", { class: "card", hidden: "" }, this.caption, this.plot, this.legend);
    this.cursor = svg("rect", { class: "cursor", y: MARGIN.top, height: HEIGHT - MARGIN.top - MARGIN.bottom });
    parent.append(this.figure);
    new ResizeObserver(() => this.data && this.draw()).observe(this.plot);
    for (const name of ["pointermove", "pointerdown"]) {
      this.canvas.addEventListener(name, (event) => this.point(this.slotAt(event.clientX)));
    }
    this.canvas.addEventListener("pointerleave", (event) => event.pointerType === "touch" || this.point(null));
    this.canvas.addEventListener("blur", () => this.point(null));
    this.canvas.addEventListener("keydown", (event) => this.step(event));
  }

  // data: { title, startS, stepS, slots, nowS?, times, unit, digits?, note?, traces }
  update(data) {
    this.data = data;
    this.figure.hidden = data.traces.length === 0;
    const about = [data.unit, data.note].filter(Boolean).join(" · ");
    show(this.caption, html("h2", {}, data.title), html("span", { class: "quiet" }, about));
    show(this.legend, data.traces.map((trace) => html("li", {}, swatch(trace), trace.label)));
    this.canvas.setAttribute("aria-label", `${data.title}, ${about}. The arrow keys read out values.`);
    this.draw();
  }

  draw() {
    const { startS, stepS, slots, nowS, times, traces } = this.data;
    const width = this.plot.clientWidth;
    if (!width) return;
    const levels = valueTicks(...extent(traces));
    const left = 10 + DIGIT_WIDTH * Math.max(4, ...levels.map((level) => level.label.length));
    const [right, floor] = [width - MARGIN.right, HEIGHT - MARGIN.bottom];
    const [bottom, top] = [levels[0].value, levels.at(-1).value];
    const x = (this.x = (slot) => left + (slot / slots) * (right - left));
    const y = (value) => floor - ((value - bottom) / (top - bottom)) * (floor - MARGIN.top);
    const at = (timeS) => x((timeS - startS) / stepS);
    const upright = (name, timeS) => svg("path", { class: name, d: `M${at(timeS)},${MARGIN.top}V${floor}` });
    const ticks = timeTicks(startS, startS + slots * stepS, stepS, times, (right - left) / TICK_WIDTH);
    this.canvas.replaceChildren(
      ...levels.flatMap(({ value, label }) => [
        svg("path", { class: value === 0 ? "zero" : "rule", d: `M${left},${y(value)}H${right}` }),
        svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, label),
      ]),
      ...ticks.filter((tick) => tick.midnight).map((tick) => upright("rule", tick.timeS)),
      ...ticks
        .filter((tick) => at(tick.timeS) < width - TICK_WIDTH / 3)
        .map(({ timeS, label, midnight }) =>
          svg("text", { x: at(timeS), y: HEIGHT - 5, class: midnight ? "tick day" : "tick" }, label),
        ),
      this.cursor,
      ...traces.map((trace) => svg("path", { class: look(trace), d: outline(trace, x, y) })),
    );
    if (nowS != null) {
      this.canvas.append(upright("now", nowS), svg("text", { x: at(nowS), y: 9, class: "tick day" }, "now"));
    }
    this.point(this.slot);
  }

  slotAt(clientX) {
    const offset = clientX - this.canvas.getBoundingClientRect().left;
    return Math.floor((offset - this.x(0)) / (this.x(1) - this.x(0)));
  }

  step(event) {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!by) return;
    event.preventDefault();
    this.point(this.slot == null ? 0 : this.slot + by);
  }

  // Shows every trace's value in one slot, or nothing for null.
  point(slot) {
    const { startS, stepS, slots, times, traces, digits } = this.data;
    this.slot = slot == null ? null : Math.max(0, Math.min(slots - 1, slot));
    this.tip.hidden = slot == null;
    this.cursor.setAttribute("width", slot == null ? 0 : Math.max(1, this.x(1) - this.x(0)));
    if (slot == null) return;
    const i = this.slot;
    const reading = (trace) =>
      [trace.low, trace.values].flatMap((values) => (values ? number(values[i], digits) : [])).join(" to ");
    const rows = traces
      .filter((trace) => trace.values[i] != null)
      .map((trace) => html("p", {}, swatch(trace), trace.label, html("b", {}, reading(trace))));
    show(this.tip, html("strong", {}, times.moment(startS + i * stepS)), rows);
    this.cursor.setAttribute("x", this.x(i));
    const beside = i < slots / 2 ? this.x(i + 1) + 10 : this.x(i) - 10 - this.tip.offsetWidth;
    this.tip.style.left = `${Math.max(0, Math.min(beside, this.plot.clientWidth - this.tip.offsetWidth))}px`;
  }
}
