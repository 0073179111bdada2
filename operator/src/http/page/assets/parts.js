// What the cards have in common.

import { html, svg } from "./dom.js";

const TONES = {
  good: ["Protected", "Duplex", "Ready", "Committed", "Split"],
  busy: ["Swapping", "Preparing", "Committing", "Pending", "Resync", "Rebuilding", "SplitPending", "ReverseResync"],
  bad: ["Unavailable", "Lost"],
};

export const tone = (phase) => Object.keys(TONES).find((name) => TONES[name].includes(phase)) ?? "warn";

export const badge = (phase, text = phase) => html(`span.badge.${tone(phase)}`, text);

export function card(kind, object, facts, ...body) {
  const title = html("h2", html("span.dim", object.namespace, " / "), object.name);
  const line = html("span.facts", facts.filter(Boolean).join(" · "));
  return html(`section.card.${kind}`, html("header", html("span.role", kind), title, badge(object.phase), line), body);
}

/** `mark` is a second fraction, which is drawn as a line. */
export function meter(fraction, colour, mark) {
  const percent = (part) => `${(Math.min(Math.max(part, 0), 1) * 100).toFixed(1)}%`;
  return svg(
    `svg.meter.${colour}`,
    { role: "img", "aria-label": percent(fraction) },
    svg("rect", { width: percent(fraction), height: "100%" }),
    mark && svg("line", { x1: percent(mark), x2: percent(mark), y2: "100%" }),
  );
}

export const table = (titles, rows) =>
  html(
    "table",
    html("thead", html("tr", titles.map((title) => html("th", title)))),
    html("tbody", rows.map((cells) => html("tr", cells.map((cell) => html("td", cell))))),
  );

export const pairOf = (name, value) => html("p.fact", html("span.dim", name), html("span", value));

/** The two sites in the order of the spec, with an arrow from the active one. `describe` fills a site that answers. */
export function sites(object, link, describe) {
  const [first, second] = object.sites.map((site) => {
    const role = object.activeSite ? (site.name === object.activeSite ? "active" : "standby") : "starting";
    return html(
      `div.site.${role}${site.report ? "" : ".silent"}`,
      html("h3", site.name, html("span.role", role)),
      site.report ? describe(site.report, role) : html("p.bad", "does not answer"),
    );
  });
  const leftwards = object.activeSite === object.sites[1].name;
  const arrow = html(`div.arrow${leftwards ? ".leftwards" : ""}`);
  return html("div.sites", first, html(`div.link.${link.tone}`, link.title, arrow, html("span.dim", link.detail)), second);
}
