// The verdict at the top: all is well, or what is wrong and why.

import { html } from "./dom.js";
import { counted, span } from "./format.js";

const TONES = { down: "bad", exposed: "warn", notice: "busy" };
const HEADLINES = {
  down: "Applications are not being served",
  exposed: "Not fully protected against the loss of a site",
  notice: "Something needs a look",
};

function problem({ severity, kind, namespace, name, others, summary, reason, message, since }, now) {
  const subject = namespace ? `${namespace}/${name}` : name;
  const more = [reason, since && `for ${span(Math.max(now - since, 1000))}`, others > 0 && `${others} more like it`];
  return html(
    `li.${TONES[severity]}`,
    html("p", `${kind} `, html("b", subject), ` ${summary} `, html("span.dim", more.filter(Boolean).join(" · "))),
    html("p.message", message),
  );
}

export function verdict({ time, problems, groups, structures }) {
  if (problems.length) {
    const { severity } = problems[0];
    const list = html("ul", problems.map((each) => problem(each, time)));
    return html(`section.verdict.${TONES[severity]}`, html("h2", HEADLINES[severity]), list);
  }
  if (!groups.length && !structures.length) {
    return html("section.verdict.busy", html("h2", "Nothing is replicated here yet"));
  }
  const things = [[groups, "group"], [structures, "structure"]].filter(([list]) => list.length);
  const text = things.map(([list, noun]) => counted(list.length, noun)).join(" and ");
  return html("section.verdict.good", html("h2", `Protected: ${text}`));
}
