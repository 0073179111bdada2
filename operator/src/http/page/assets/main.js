// Asks for the state each second, and draws the page.

import { html, morph } from "./dom.js";
import { moment } from "./format.js";
import { groupCard, sampleGroup } from "./group.js";
import { planCard } from "./plan.js";
import { counters, remember } from "./plot.js";
import { verdict } from "./problems.js";
import { structureCard } from "./structure.js";

const POLL_MILLIS = 1000;
const PATIENCE_MILLIS = 5000;
const SILENCE = "no answer; if gemel dashboard still runs, its output says why";

let state = null;
/** Why the state is not the present one. */
let failure = null;
/** Each by namespace and name. */
const known = { groups: new Map(), structures: new Map(), losses: new Map() };

const key = ({ namespace, name }) => `${namespace}/${name}`;

async function ask(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(PATIENCE_MILLIS) }).catch(() => {
    throw new Error(SILENCE);
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

function sampled(before, objects, sample) {
  const samples = (object) => remember(before.get(key(object)) ?? [], { time: state.time, ...sample(object) });
  return new Map(objects.map((object) => [key(object), samples(object)]));
}

/** A report is read again when its plan's swaps change, and every few seconds while it is open. */
async function loss(plan) {
  const [before, version] = [known.losses.get(key(plan)), JSON.stringify(plan.swaps)];
  const open = before?.failure || before?.report?.groups.some((part) => !part.completed);
  if (before?.version === version && !(open && state.time - before.time > PATIENCE_MILLIS)) return before;
  const read = await ask(`loss/${key(plan)}`).then((report) => ({ report }), (error) => ({ failure: error.message }));
  return { ...read, version, time: state.time };
}

function header(chosen) {
  const objects = state ? [...state.groups, ...state.structures, ...state.plans, ...state.problems] : [];
  const namespaces = [...new Set([...objects.map((object) => object.namespace), chosen])].filter(Boolean).sort();
  const link = (name) => html(`a${name === chosen ? ".chosen" : ""}`, { href: `#${name}` }, name || "all namespaces");
  return html(
    "header.top",
    html("h1", html("img", { src: "icon.svg", alt: "" }), "Gemel"),
    html("nav", (chosen || namespaces.length > 1) && ["", ...namespaces].map(link)),
    state && html(`span.key.${failure ? "bad" : "good"}`, `${failure ? "as of" : "live"} ${moment(state.time)}`),
  );
}

function cards(chosen) {
  const within = (objects) => objects.filter(({ namespace }) => !chosen || !namespace || namespace === chosen);
  const [problems, groups, structures] = [state.problems, state.groups, state.structures].map(within);
  return [
    verdict({ time: state.time, problems, groups, structures }),
    groups.map((group) => groupCard(group, known.groups.get(key(group)))),
    within(state.plans).map((plan) => planCard(plan, known.losses.get(key(plan)))),
    structures.map((structure) => structureCard(structure, known.structures.get(key(structure)))),
  ];
}

function draw() {
  const chosen = location.hash.slice(1);
  const page = html(
    "div",
    { id: "page" },
    header(chosen),
    html("div", failure && html("section.verdict.bad", html("h2", "This page is out of date"), html("p", failure))),
    html(`main${failure ? ".stale" : ""}`, state && cards(chosen)),
  );
  morph(document.getElementById("page"), page);
  document.title = failure || state?.problems.length ? "(!) Gemel" : "Gemel";
}

async function poll() {
  try {
    state = await ask("state");
    known.groups = sampled(known.groups, state.groups, sampleGroup);
    known.structures = sampled(known.structures, state.structures, counters);
    const swapped = state.plans.filter((plan) => plan.swaps.length);
    known.losses = new Map(await Promise.all(swapped.map(async (plan) => [key(plan), await loss(plan)])));
    failure = null;
  } catch (error) {
    failure = error.message;
  }
  setTimeout(poll, POLL_MILLIS);
  draw();
}

addEventListener("hashchange", draw);
poll();
