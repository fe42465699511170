// Figures as the page prints them. What is unknown is a dash, never a zero.

export const UNKNOWN = "–";

export function figure(value, digits = 0, unit = "") {
  if (value == null) return UNKNOWN;
  const text = (Number(value.toFixed(digits)) || 0).toFixed(digits).replace("-", "−");
  return unit === "" || unit === "%" ? text + unit : `${text}\u00a0${unit}`;
}

export function signed(value, digits, unit) {
  return (Number(value?.toFixed(digits)) > 0 ? "+" : "") + figure(value, digits, unit);
}

export function duration(seconds) {
  if (seconds == null) return UNKNOWN;
  const whole = Math.round(seconds);
  const minutes = Math.floor(whole / 60);
  const hours = Math.floor(minutes / 60);
  if (whole < 60) return `${whole} s`;
  if (minutes < 10) return `${minutes} min ${String(whole % 60).padStart(2, "0")} s`;
  if (minutes < 60) return `${minutes} min`;
  if (hours < 48) return `${hours} h ${String(minutes % 60).padStart(2, "0")} min`;
  return `${Math.floor(hours / 24)} days`;
}

const formatter = (options) => {
  const format = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
  return (time) => (time == null ? UNKNOWN : format.format(new Date(time)));
};

export const clock = formatter({ timeStyle: "medium" });
export const clockMinute = formatter({ timeStyle: "short" });
export const dateAndTime = formatter({ dateStyle: "medium", timeStyle: "medium" });
/** For the dates of the register and of the daily summaries, which have no time of day. */
export const day = formatter({ dateStyle: "medium", timeZone: "UTC" });

/** The time that reads in UTC as this one reads in the browser's time zone. */
export const localAsUtc = (time) => time - 60000 * new Date(time).getTimezoneOffset();

/** The local date of a time, as a date field holds it. */
export function isoDay(time) {
  return new Date(localAsUtc(time)).toISOString().slice(0, 10);
}

/** The local midnight at which such a date begins, or one some days later. */
export function startOfDay(text, daysLater = 0) {
  const time = new Date(`${text}T00:00`);
  time.setDate(time.getDate() + daysLater);
  return isNaN(time) ? null : time;
}

/** Only the console and NUT check a login. A name that came over MQTT is the sender's own claim. */
export const sender = ({ user, verified }) => (verified ? user : `${user} (claimed)`);

/** The time of day, with the date if that is not today's. */
export function moment(time) {
  const isToday = new Date(time).toDateString() === new Date().toDateString();
  return isToday ? clock(time) : dateAndTime(time);
}

/** A message whose figures stay on one line with their units. */
export function prose(text) {
  return text.replace(/(\d) (V|A|Ah|s|°C)\b/g, "$1\u00a0$2");
}

export function count(number, noun, plural = `${noun}s`) {
  return `${number} ${number === 1 ? noun : plural}`;
}

/** "limit_charge_current" becomes "Limit charge current", and "overcharge" "Absorption". */
export function words(name) {
  const spaced = name.replaceAll("_", " ").replace("overcharge", "absorption");
  return spaced[0].toUpperCase() + spaced.slice(1);
}
