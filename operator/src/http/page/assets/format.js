// Numbers and times, as people read them.

export function number(value) {
  return (value < 100 ? Number(value.toPrecision(3)) : Math.round(value)).toLocaleString("en");
}

export function bytes(count) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  const power = Math.min(Math.floor(Math.log2(Math.max(count, 1)) / 10), units.length - 1);
  return `${number(power ? count / 1024 ** power : Math.round(count))} ${units[power]}`;
}

export function span(millis) {
  const units = [[86_400_000, "d"], [3_600_000, "h"], [60_000, "min"], [1000, "s"]];
  const [length, unit] = units.find(([length]) => millis >= length) ?? [1, "ms"];
  const value = Math.max(millis, 0) / length;
  return `${value < 10 ? Number(value.toFixed(1)) : Math.round(value)} ${unit}`;
}

/** In UTC, as the commands and the logs give it. */
export const moment = (time) => `${new Date(time).toISOString().slice(0, 19).replace("T", " ")} UTC`;

export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
