// The card of a DuplexedStructure.

import { html } from "./dom.js";
import { bytes, counted, number } from "./format.js";
import { card, meter, pairOf, sites } from "./parts.js";
import { plot, rate } from "./plot.js";

const LINKS = {
  Duplex: { tone: "good", title: "duplexed" },
  Rebuilding: { tone: "good", title: "rebuilding" },
  Pending: { tone: "warn", title: "connecting" },
};

/** A facility's state is a word, or an object with that word as its one key. */
function state(state) {
  if (typeof state === "string") return state;
  if (state.copying) return `copying, ${state.copying.percent}%`;
  return state.broken ? `broken: ${state.broken.cause}` : Object.keys(state)[0];
}

function facility(structure, report) {
  const fill = report.usedBytes / structure.sizeBytes;
  return [
    pairOf(counted(report.connectors, "connector"), state(report.state)),
    pairOf(counted(report.keys, "key"), `${bytes(report.usedBytes)} of ${bytes(structure.sizeBytes)}`),
    meter(fill, fill > 0.9 && structure.type !== "Cache" ? "warn" : "busy"),
    report.fault && html("p.bad", report.fault),
  ];
}

export function structureCard(structure, samples) {
  const { type, epoch, endpoint, phase } = structure;
  const link = { ...(LINKS[phase] ?? { tone: "bad", title: "not duplexed" }), detail: type };
  return card(
    "structure",
    structure,
    [epoch && `epoch ${epoch}`, endpoint],
    sites(structure, link, (report) => facility(structure, report)),
    html(
      "div.plots",
      plot("Commands", (value) => `${number(value)}/s`, 10, [
        ["commits", rate(samples, "commits")],
        ["reads", rate(samples, "reads")],
      ]),
    ),
  );
}
