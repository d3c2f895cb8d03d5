// Building pages. A string only ever becomes a text node or the value of an attribute.

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== undefined && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

export function h(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function address(page, state = {}) {
  const given = Object.entries(state).filter(([, value]) => value !== undefined && value !== "");
  return `#/${page}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

export const link = (text, page, state) => h("a", { href: address(page, state) }, text);
export const note = (...text) => h("p", { class: "faint" }, ...text);
export const count = (number) => number.toLocaleString("en");
export const cut = (text, most) => (text.length > most ? `${text.slice(0, most)}…` : text);

/** A value of JSON for people: a string has no quotes. */
export const shown = (value) => (typeof value === "string" ? value : JSON.stringify(value));

export function size(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/** A heading that starts with # is over numbers. */
export function table(headings, rows) {
  const kind = (at) => ({ class: headings[at].startsWith("#") && "number" });
  const head = headings.map((text, at) => h("th", { scope: "col", ...kind(at) }, text.replace("#", "")));
  const body = rows.map((cells) => h("tr", {}, cells.map((cell, at) => h("td", kind(at), cell))));
  return h("div", { class: "scroll" }, h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, body)));
}

export function figures(pairs) {
  return h("dl", { class: "figures" }, pairs.map(([name, value]) => h("div", {}, h("dt", {}, name), h("dd", {}, value))));
}

export function input(label, name, state, placeholder, isWide = false) {
  const field = h("input", { name, value: state[name], placeholder, autocomplete: "off", spellcheck: "false" });
  return h("label", { class: isWide && "wide" }, label, field);
}

export const filterInput = (state) => input("Filter", "filter", state, '{"year": {"$gte": 2020}}', true);

/** A choice among the names of vectors, if there is any choice. */
export function vectorInput(names, chosen) {
  const option = (name) => h("option", { value: name, selected: name === chosen }, name || "(unnamed)");
  return names.length > 1 && h("label", {}, "Vector", h("select", { name: "vector" }, names.map(option)));
}

/** It goes to `page`, with its fields and what is `kept` as the state. */
export function form(page, kept, action, ...fields) {
  const node = h("form", {}, ...fields, h("button", {}, action));
  node.addEventListener("submit", (event) => {
    event.preventDefault();
    const next = address(page, { ...kept, ...Object.fromEntries(new FormData(node)) });
    if (location.hash === next) dispatchEvent(new Event("hashchange"));
    else location.hash = next;
  });
  return node;
}

export const rowLink = (collection, id) => link(cut(shown(id), 80) || '""', "row", { collection, id: JSON.stringify(id) });
export const metadataCell = (row) => row.metadata && h("code", {}, cut(JSON.stringify(row.metadata), 200));
