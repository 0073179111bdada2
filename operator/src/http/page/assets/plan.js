// The card of a SwapPlan: the swap in flight, a timeline of each earlier one, and the loss report.

import { html, svg } from "./dom.js";
import { bytes, counted, moment, span } from "./format.js";
import { badge, card, table } from "./parts.js";

/** Each step runs from one of a swap's times to another. */
const STEPS = [["drain", "began", "quiesced"], ["decide", "quiesced", "decided"], ["resume", "decided", "served"]];

function steps({ steps: times }) {
  const at = (name) => Date.parse(times[name]);
  // A swap that is backed out early never quiesces.
  const from = (name) => (name === "quiesced" && !times.quiesced ? at("began") : at(name));
  const all = STEPS.map(([name, start, end]) => ({ name, start: from(start), length: at(end) - from(start) }));
  return all.filter(({ length }) => length >= 0);
}

function timeline(swap) {
  const parts = steps(swap);
  const total = parts.reduce((sum, { length }) => sum + length, 0) || 1;
  const percent = (millis) => `${(100 * millis) / total}%`;
  const bar = ({ name, start, length }) =>
    svg(`rect.${name}`, { x: percent(start - parts[0].start), width: percent(length), height: "100%" });
  const keys = parts.map(({ name, length }) => html(`span.key.${name}`, `${name} ${span(length)}`));
  return parts.length > 0 && html("div.timeline", svg("svg.meter", parts.map(bar)), keys);
}

function swapRow(swap) {
  const { time, from, to, automatic, outcome, message, id, pauseMillis, lostWrites } = swap;
  const lost = lostWrites === undefined ? "not known yet" : counted(lostWrites, "write");
  // After a failover, more may come to light when the old site returns.
  const none = outcome !== "Committed" || message.startsWith("swapped") ? "none" : "none known";
  return [
    [html("b", from ? `${from} → ${to}` : `to ${to}`), html("p.dim", moment(time))],
    [badge(outcome), " ", message, html("p.dim", automatic ? "automatic" : ["request ", html("bdi", id)])],
    timeline(swap),
    span(pauseMillis),
    lostWrites === 0 ? html("span.dim", none) : html("b.bad", lost),
  ];
}

function inFlight({ attempt: { request, from, members, decision } }) {
  const kind = members.some((member) => member.failover) ? "Failing over" : "Swapping";
  const step = decision ? `${decision.outcome}: ${decision.message}` : "draining and voting";
  return html("p.flight.busy", html("b", `${kind} from ${from} to ${request.site}`), ` · ${step}`);
}

function groupLoss(part, to) {
  const { group, from, writes, lostWrites } = part;
  const say = (...sentences) => html("p", html("b", `Group ${group}: `), sentences.filter(Boolean).join(" "));
  if (!part.reported) return say(`site ${to} has not said yet what it lacks.`);
  if (part.replayed) return say(`no completed write was lost; the binders replayed all that site ${to} lacked.`);
  const entry = (number, time) => `entry ${number}${time ? ` (${moment(time)})` : ""}`;
  const last = entry(part.lastToken, part.lastTokenTime);
  const salvage = (write) => {
    const [site, offset] = "salvageOffset" in write ? [to, write.salvageOffset] : [from, write.oldSalvageOffset];
    return offset === undefined ? "not kept" : `${site}, offset ${offset}`;
  };
  const row = (it) => [it.number, it.pair, it.offset, bytes(it.length), it.time && moment(it.time), salvage(it)];
  return [
    say(
      `${counted(lostWrites, "write")} known to be lost.`,
      `Site ${to} holds everything up to ${entry(part.consistencyPoint, part.consistencyTime)}.`,
      part.unlistedThrough && `The writes up to entry ${part.unlistedThrough} are lost too, and not listed.`,
      part.completed ? `Site ${from} has returned.` : `Writes after ${last} are unknown until site ${from} returns.`,
    ),
    writes.length > 0 && table(["Entry", "Pair", "Offset", "Length", "Time", "Salvage"], writes.map(row)),
    lostWrites > writes.length && html("p.dim", `and ${lostWrites - writes.length} more; see gemel lost`),
  ];
}

function lossReport({ report, failure }) {
  if (failure) return html("div.loss", html("h4", "Loss report"), html("p.bad", failure));
  if (!report?.groups.length) return null;
  const title = html("h4", `Loss report of the failover from ${report.from} to ${report.to}`);
  return html("div.loss", title, report.groups.map((part) => groupLoss(part, report.to)));
}

export function planCard(plan, loss) {
  const { members, automatic, attempt, swaps } = plan;
  const terms = automatic ? `automatic after ${automatic.after}, losing at most ${automatic.maxDataLoss}` : "on request";
  return card(
    "plan",
    plan,
    [`moves ${members.join(", ")}`, terms],
    attempt && inFlight(plan),
    swaps.length > 0
      ? table(["Swap", "Outcome", "Steps", "I/O held", "Lost"], swaps.map(swapRow))
      : html("p.dim", "It has not swapped yet."),
    loss && lossReport(loss),
  );
}
