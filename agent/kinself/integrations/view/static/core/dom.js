// Describes elements, and brings the document in line with a description. Elements that stay are
// kept, and with them the focus and a press under way. A string only ever becomes a text node.

const SVG = "http://www.w3.org/2000/svg";

class Described {
  constructor(tag, props, children) {
    Object.assign(this, { tag, props, children });
  }
}

/**
 * `tag` may have classes, as in "p.hint". `props` are attributes, handlers such as `onclick`, and:
 * `key`, which names an item of a list, and `created`, which is called with a new element.
 */
export function h(tag, props, ...children) {
  return new Described(tag, props ?? {}, children.flat(Infinity));
}

export function patch(parent, children) {
  const names = children.map((child, index) =>
    child instanceof Described ? `${child.tag} ${child.props.key ?? `#${index}`}` : `#${index}`,
  );
  const wanted = new Set(names);
  const kept = new Map();
  for (const node of [...parent.childNodes]) {
    if (wanted.has(node.describedAs) && !kept.has(node.describedAs))
      kept.set(node.describedAs, node);
    else node.remove();
  }
  children.forEach((child, index) => {
    const node = kept.get(names[index]) ?? create(parent, child);
    kept.delete(names[index]);
    node.describedAs = names[index];
    if (parent.childNodes[index] !== node) parent.insertBefore(node, parent.childNodes[index]);
    if (child instanceof Described) return update(node, child);
    const text = child || child === 0 ? String(child) : "";
    if (node.data !== text) node.data = text;
  });
}

function create(parent, child) {
  if (!(child instanceof Described)) return new Text();
  const [name] = child.tag.split(".");
  const namespace = name === "svg" ? SVG : parent.namespaceURI;
  const element = document.createElementNS(namespace, name);
  if (child.props.created) queueMicrotask(() => child.props.created(element));
  return element;
}

function update(element, { tag, props, children }) {
  const classes = [...tag.split(".").slice(1), props.class].filter(Boolean).join(" ");
  const before = element.props ?? {};
  const now = (element.props = { ...props, class: classes || null, key: null, created: null });
  patch(element, children);
  for (const name of Object.keys({ ...before, ...now })) {
    const value = now[name];
    if (name === "value" || name === "checked") {
      if (element[name] !== value) element[name] = value;
    } else if (value === before[name]) continue;
    else if (name.startsWith("on")) element[name] = value;
    else if (name === "style") element.style.cssText = value;
    else if (value == null) element.removeAttribute(name);
    else element.setAttribute(name, value);
  }
}

/** For `created`: what answers a press must not appear below the screen. */
export const reveal = (element) => element.scrollIntoView({ block: "nearest" });
