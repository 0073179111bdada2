// The samples since the page was opened, and plots of them.

import { html, svg } from "./dom.js";

const WINDOW_MILLIS = { least: 60_000, most: 600_000 };
/** Reports reach the operator at their own pace, so a rate over a single second would jitter. */
const RATE_MILLIS = 3500;
/** Across a longer silence no line is drawn. A browser wakes a hidden tab once a minute. */
const GAP_MILLIS = 5000;
const [WIDTH, HEIGHT] = [600, 100];

/** Adds a sample, which has a `time`, and drops those that no plot shows. */
export function remember(samples, sample) {
  return [...samples.filter(({ time }) => time < sample.time && time > sample.time - WINDOW_MILLIS.most), sample];
}

export const level = (samples, read) => samples.map((sample) => [sample.time, read(sample)]);

/** The counters of both sites, and which site's count now. */
export function counters({ sites, activeSite }) {
  return { activeSite, counters: new Map(sites.map((site) => [site.name, site.report?.counters])) };
}

/** The growth each second of one of the active site's counters. It has no value across a restart. */
export function rate(samples, name) {
  let recent = [];
  return samples.map((sample, index) => {
    const before = samples[index - 1];
    const read = (from) => from?.counters.get(sample.activeSite)?.[name];
    const growth = read(sample) - read(before);
    if (!(growth >= 0)) return [sample.time, NaN];
    recent = recent.filter(({ from }) => sample.time - from <= RATE_MILLIS);
    recent.push({ from: before.time, growth });
    const sum = recent.reduce((sum, { growth }) => sum + growth, 0);
    return [sample.time, (sum * 1000) / (sample.time - recent[0].from)];
  });
}

/** The runs of points that have a value and follow one another closely. */
function runs(points) {
  const found = [];
  points.forEach(([time, value], index) => {
    if (!Number.isFinite(value)) return;
    const [earlier, had] = points[index - 1] ?? [];
    if (!Number.isFinite(had) || time - earlier > GAP_MILLIS) found.push([]);
    found.at(-1).push([time, value]);
  });
  return found;
}

/** Each of `series` is a name and its points. The axis reaches at least `least`. */
export function plot(title, format, least, series) {
  const points = series.flatMap(([, points]) => points);
  const [start, end] = [points[0][0], points.at(-1)[0]];
  const width = Math.max(WINDOW_MILLIS.least, Math.ceil((end - start) / 60_000) * 60_000);
  const top = Math.max(least, ...points.map(([, value]) => value).filter(Number.isFinite));
  const x = (time) => (WIDTH * (1 - (end - time) / width)).toFixed(1);
  const y = (value) => (HEIGHT * (1 - (0.96 * value) / top)).toFixed(1);
  const draw = (run) => {
    const line = run.map(([time, value]) => `${x(time)},${y(value)}`).join(" ");
    const area = `${x(run[0][0])},${HEIGHT} ${line} ${x(run.at(-1)[0])},${HEIGHT}`;
    return [svg("polygon", { points: area }), svg("polyline", { points: line })];
  };
  const key = ([name, points], index) => {
    const [, value] = points.at(-1);
    return html(`span.key.series${index}`, name, " ", html("b", Number.isFinite(value) ? format(value) : "–"));
  };
  return html(
    "figure.plot",
    html("figcaption", html("h4", title), series.map(key)),
    svg(
      "svg",
      { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", role: "img", "aria-label": title },
      series.map(([, points], index) => svg(`g.series${index}`, runs(points).map(draw))),
    ),
    html("p.fact.dim", html("span", `last ${width / 60_000} min`), html("span", `0 to ${format(top)}`)),
  );
}
