// Describe a page with h(), and render() makes the document match, leaving focus and scroll alone.
// A string only ever becomes a text node, so nothing that anyone typed can become markup.

const SVG = "http://www.w3.org/2000/svg";
const shown = new WeakMap();
const undrawn = [];

/**
 * `name` is a tag with optional classes, as in "p.note". Children that are false or null vanish.
 * The attribute `draw` is a function that gets the element, and sets its content or value itself.
 */
export function h(name, attributes, ...children) {
  if (attributes?.constructor !== Object || attributes.tag) {
    return h(name, {}, attributes, ...children);
  }
  const [tag, ...classes] = name.split(".");
  const { key, draw, ...rest } = attributes;
  const allClasses = [...classes, rest.class].filter(Boolean).join(" ");
  const all = { ...rest, class: allClasses || null };
  return { tag, key, draw, attributes: all, children: flat(children) };
}

export function render(parent, ...children) {
  const focused = document.activeElement;
  patchChildren(parent, flat(children));
  // Only now is every element in its place, with its final size.
  for (const draw of undrawn.splice(0)) draw();
  // A node that moves up a list loses the focus.
  if (focused !== document.activeElement && focused.isConnected) {
    focused.focus({ preventScroll: true });
  }
}

function flat(children) {
  return children
    .flat(Infinity)
    .filter((child) => child != null && child !== false && child !== "");
}

function identity(node) {
  return node.tag ? `${node.tag} ${node.key ?? node.attributes.class?.split(" ")[0]}` : "text";
}

function patchChildren(parent, nodes) {
  const unused = new Map();
  for (const child of parent.childNodes) {
    // What a browser's extension or translator has put here is not ours, and matches nothing.
    const id = shown.has(child) && identity(shown.get(child));
    if (!unused.get(id)?.push(child)) unused.set(id, [child]);
  }
  const wanted = nodes.map((node) => unused.get(identity(node))?.shift() ?? create(parent, node));
  for (const child of [...unused.values()].flat()) child.remove();
  let next = parent.firstChild;
  wanted.forEach((child, index) => {
    if (child === next) next = next.nextSibling;
    else parent.insertBefore(child, next);
    patch(child, nodes[index]);
  });
}

function create(parent, node) {
  if (!node.tag) return document.createTextNode("");
  const isSvg = node.tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, node.tag) : document.createElement(node.tag);
}

function patch(element, node) {
  const before = shown.get(element);
  if (before === node) return;
  shown.set(element, node);
  if (!node.tag) {
    element.data = node;
    return;
  }
  for (const name of Object.keys({ ...before?.attributes, ...node.attributes })) {
    const value = node.attributes[name];
    if (value === before?.attributes[name]) continue;
    if (name.startsWith("on")) element[name] = value;
    else if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
  if (node.draw) undrawn.push(() => node.draw(element));
  else patchChildren(element, node.children);
}
