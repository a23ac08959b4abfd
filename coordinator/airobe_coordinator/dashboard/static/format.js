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
    moment: (timeS) => `${day(timeS)}, ${clock(timeS)}`,
  };
}
