// Where a chart's ticks go.

import { number } from "./format.js";

const HOUR_S = 3600;
const TICK_HOURS = [1, 2, 3, 6, 12, 24];

// Round values that enclose `low` and `high`, and zero.
export function valueTicks(low, high) {
  const [bottom, top] = [Math.min(low, 0), Math.max(high, 0)];
  const rough = (top - bottom > 1e-6 ? top - bottom : 5) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const first = Math.floor(bottom / step + 1e-6);
  const last = Math.max(Math.ceil(top / step - 1e-6), first + 1);
  const digits = Math.max(0, -Math.floor(Math.log10(step) + 1e-6));
  return Array.from({ length: last - first + 1 }, (_, i) => {
    const value = (first + i) * step;
    return { value, label: number(value, digits) };
  });
}

// Ticks on the local clock, found by reading it, so that days of 23 and 25 hours come out right.
export function timeTicks(startS, endS, stepS, times, most) {
  const apartH = (endS - startS) / HOUR_S / most;
  const everyH = TICK_HOURS.find((hours) => hours >= apartH) ?? 24;
  const everyDays = Math.ceil(apartH / 24);
  const ticks = [];
  for (let timeS = startS; timeS < endS; timeS += stepS) {
    const clock = times.clock(timeS);
    const [hour, minute] = clock.split(":").map(Number);
    if (minute !== 0 || hour % everyH !== 0) continue;
    const day = everyH < 24 ? times.weekday(timeS) : times.date(timeS);
    ticks.push({ timeS, label: hour === 0 ? day : clock, midnight: hour === 0 });
    if (everyH === 24) timeS += (24 * everyDays - 2) * HOUR_S;
  }
  return ticks;
}
