// Numbers and times as text.

export const count = (value) => value.toLocaleString("en");

export const rounded = (value, digits = 3) => String(Number(value.toPrecision(digits)));

export function signed(value, digits) {
  const size = Math.abs(value).toFixed(digits);
  return `${value < 0 && Number(size) ? "−" : "+"}${size}`;
}

// JSON has no NaN or infinity, so any measurement may arrive as null.
export const measure = (value, unit = "") =>
  value === null
    ? "–"
    : `${signed(value, Math.abs(value) < 100 ? 1 : 0).replace("+", "")} ${unit}`.trim();

// These two take Unix seconds, and use the browser's time zone.
const DATE = new Intl.DateTimeFormat("en-GB", { day: "numeric", month: "short" });
const TIME = new Intl.DateTimeFormat("en-GB", { timeStyle: "medium" });
export const dateOf = (time) => DATE.format(time * 1000);
export const timeOfDay = (time) => TIME.format(time * 1000);

// A length of time in its two largest units.
export function clock(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const parts = [[whole / 86400, "d"], [whole / 3600 % 24, "h"], [whole / 60 % 60, "min"], [whole % 60, "s"]];
  const first = whole ? parts.findIndex(([value]) => value >= 1) : 3;
  return parts.slice(first, first + 2).flatMap(([value, unit]) => [Math.floor(value), unit]).join(" ");
}
