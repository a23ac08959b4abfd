// Numbers and times as people read them. Times are shown in the community's zone, not the browser's.

const LOCALE = "en-GB";
const UNKNOWN = "–";
const formats = new Map();

function cached(Format, options) {
  const key = JSON.stringify(options);
  if (!formats.has(key)) formats.set(key, new Format(LOCALE, options));
  return formats.get(key);
}

export function number(value, digits = Math.abs(value) < 100 ? 1 : 0) {
  if (value == null) return UNKNOWN;
  const options = { minimumFractionDigits: digits, maximumFractionDigits: digits, signDisplay: "negative" };
  return cached(Intl.NumberFormat, options).format(value).replace("-", "−");
}

export const amount = (value, unit, digits) => (value == null ? UNKNOWN : `${number(value, digits)} ${unit}`);

export const percent = (share) => (share == null ? UNKNOWN : `${number(100 * share, 0)}%`);

export const count = (n, noun) => `${number(n, 0)} ${noun}${n === 1 ? "" : "s"}`;

export const sentence = (text) => `${text.charAt(0).toUpperCase()}${text.slice(1).replace(/\.$/, "")}.`;

export const seconds = (iso) => Date.parse(iso) / 1000;

export function duration(lengthS) {
  if (lengthS < 90) return `${Math.round(lengthS)} s`;
  if (lengthS < 90 * 60) return `${Math.round(lengthS / 60)} min`;
  return lengthS < 48 * 3600 ? `${Math.round(lengthS / 3600)} h` : `${Math.round(lengthS / 86400)} days`;
}

export function calendar(timeZone) {
  const writer = (options) => (timeS) =>
    cached(Intl.DateTimeFormat, { timeZone, ...options }).format(timeS * 1000).replace(",", "");
  const clock = writer({ hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
  const day = writer({ weekday: "short", day: "numeric", month: "short" });
  return {
    clock,
    day,
    weekday: writer({ weekday: "short" }),
    date: writer({ day: "numeric", month: "short" }),
    month: writer({ month: "short", year: "numeric" }),
    moment: (timeS) => `${day(timeS)}, ${clock(timeS)}`,
  };
}

export const toIso = (timeS) => new Date(timeS * 1000).toISOString();

// As a datetime-local input holds it: 2025-06-02T17:00.
export function toLocal(timeS, timeZone) {
  const options = { timeZone, year: "numeric", month: "2-digit", day: "2-digit", hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
  const parts = cached(Intl.DateTimeFormat, options).formatToParts(timeS * 1000);
  const { year, month, day, hour, minute } = Object.fromEntries(parts.map(({ type, value }) => [type, value]));
  return `${year}-${month}-${day}T${hour}:${minute}`;
}

// The second round is for a change of summer time between the first guess and the answer.
export function fromLocal(text, timeZone) {
  const wallS = seconds(`${text}Z`);
  const nearer = (timeS) => timeS + wallS - seconds(`${toLocal(timeS, timeZone)}Z`);
  return nearer(nearer(wallS));
}

export function nextClock(clock, afterS, timeZone) {
  const on = (timeS) => fromLocal(`${toLocal(timeS, timeZone).slice(0, 11)}${clock}`, timeZone);
  return on(afterS) > afterS ? on(afterS) : on(on(afterS) + 86400);
}
