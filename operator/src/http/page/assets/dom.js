// Making and updating elements. A string only ever becomes a text node or an attribute's value.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** `tag` is a name with classes, as in "div.card". A plain object may follow, with attributes. */
function make(create, tag, children) {
  const [name, ...classes] = tag.split(".");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  return fill(create(name), { ...(classes.length && { class: classes.join(" ") }), ...attributes }, children);
}

export const html = (tag, ...children) => make((name) => document.createElement(name), tag, children);

export const svg = (tag, ...children) =>
  make((name) => document.createElementNS("http://www.w3.org/2000/svg", name), tag, children);

/** Makes `old` like `next` in place, so that a selection survives where the text is the same. */
export function morph(old, next) {
  if (old.nodeName !== next.nodeName) return old.replaceWith(next);
  if (old.nodeType === Node.TEXT_NODE) {
    if (old.data !== next.data) old.data = next.data;
    return;
  }
  for (const name of old.getAttributeNames()) if (!next.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of next.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  const [olds, nexts] = [[...old.childNodes], [...next.childNodes]];
  nexts.forEach((child, index) => (index < olds.length ? morph(olds[index], child) : old.append(child)));
  olds.slice(nexts.length).forEach((child) => child.remove());
}
