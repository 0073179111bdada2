// The card of a ConsistencyGroup.

import { html } from "./dom.js";
import { bytes, counted, moment, number, span } from "./format.js";
import { badge, card, meter, pairOf, sites, table, tone } from "./parts.js";
import { counters, level, plot, rate } from "./plot.js";

const FITNESS = { Whole: "consistent", Fallback: "can fall back", Unfit: "incomplete, cannot lead" };

const activeReport = (group) => group.sites.find((site) => site.name === group.activeSite)?.report;

export function sampleGroup(group) {
  const report = activeReport(group);
  // In a suspension the standby falls behind by more than the journal knows.
  const lag = report?.serving && report.link !== "Suspended" ? report.lagMicros / 1000 : NaN;
  return { lag, ...counters(group) };
}

function link(group) {
  const states = group.sites.map((site) => site.report?.link ?? "Down");
  const state = ["Suspended", "Suspending", "Down", "Connecting"].find((state) => states.includes(state));
  const detail = group.mode === "Sync" ? "Sync" : `Async, within ${group.maxLag}`;
  if (!state) return { tone: "good", title: "copying", detail };
  return { tone: state === "Down" ? "bad" : "warn", title: state === "Down" ? "no link" : state.toLowerCase(), detail };
}

function replicator(group, report, role) {
  const [fill, mark] = [report.backlogBytes / (report.journalBytes || 1), group.highWaterPercent / 100];
  const binders = report.binders.map(({ node, connected }) => (connected ? node : `${node} (no session)`));
  const active = [
    pairOf("attached on", binders.join(", ") || "no node"),
    pairOf("journal backlog", `${bytes(report.backlogBytes)} of ${bytes(report.journalBytes)}`),
    meter(fill, fill > mark ? "warn" : "busy", mark),
  ];
  const standby = [
    pairOf("copy", FITNESS[report.fitness]),
    report.consistencyTime && pairOf("recovers to", moment(report.consistencyTime)),
    report.missingBytes > 0 && pairOf("still to copy", bytes(report.missingBytes)),
  ];
  return [role === "active" ? active : standby, [report.idle, report.fault].map((why) => why && html("p.bad", why))];
}

function pair({ name, phase, ready, sizeBytes, copiedPercent, node, shadow }) {
  const percent = copiedPercent ?? (tone(phase) === "good" ? 100 : null);
  return [
    [html("b", name), shadow && html("span.dim", ` shadow of ${shadow.of} at ${shadow.site}`)],
    bytes(sizeBytes),
    [badge(phase), !ready && html("span.dim", " not Ready")],
    percent !== null && html("div.progress", meter(percent / 100, tone(phase)), `${percent}%`),
    node ?? html("span.dim", "–"),
  ];
}

function pairs({ pairs, phases }) {
  const total = Object.values(phases).reduce((sum, count) => sum + count, 0);
  const counts = Object.entries(phases).map(([phase, count]) => [badge(phase, `${number(count)} ${phase}`), " "]);
  return [
    total > 0 && table(["Pair", "Size", "Phase", "Copied", "Node"], pairs.map(pair)),
    total > pairs.length && html("p.more", html("span.dim", `${pairs.length} of ${counted(total, "pair")} `), counts),
  ];
}

export function groupCard(group, samples) {
  const { epoch, verify } = group;
  const comparing = verify && `verifying, ${bytes(verify.compared)} of ${bytes(verify.total)}`;
  return card(
    "group",
    group,
    [epoch && `epoch ${epoch}`, comparing],
    sites(group, link(group), (report, role) => replicator(group, report, role)),
    html(
      "div.plots",
      plot("Lag", span, 10, [["of the standby", level(samples, (sample) => sample.lag)]]),
      plot("Throughput", (value) => `${bytes(value)}/s`, 65536, [
        ["written", rate(samples, "writtenBytes")],
        ["sent", rate(samples, "linkSentBytes")],
      ]),
    ),
    pairs(group),
  );
}
