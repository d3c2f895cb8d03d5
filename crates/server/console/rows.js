// A collection's rows, one of them in full, and a table's entries.

import { ask, denseOf, filterOf, parse } from "./api.js";
import { count, cut, filterInput, form, h, input, link, metadataCell, note, rowLink, shown, table } from "./dom.js";

const PAGE = 25;
const FACETS = 20;

function facets(state, filter, counts) {
  const chip = ([value, rows]) => {
    const test = { [state.facet]: value };
    const narrower = JSON.stringify(filter ? { $and: [filter, test] } : test);
    const text = cut(shown(value), 60) || '""';
    return h("li", {}, link(text, "rows", { ...state, filter: narrower, offset: undefined }), ` ${count(rows)}`);
  };
  return counts.length ? h("ul", { class: "chips", "aria-label": "Facets" }, counts.map(chip)) : note("No row has a value in that field.");
}

export async function rows(state, add) {
  const { collection, order, facet } = state;
  const fields = [filterInput(state), input("Order by", "order", state, "-year"), input("Facets of", "facet", state, "a field")];
  add(h("h1", {}, collection), form("rows", { collection }, "Show", ...fields));
  const filter = filterOf(state);
  const offset = Number(state.offset ?? 0);
  const [found, total, counts] = await Promise.all([
    ask({ collection, rows: { filter, order_by: order, offset, limit: PAGE, without_vectors: true } }),
    ask({ collection, count: { filter } }),
    facet && ask({ collection, facets: { field: facet, filter, limit: FACETS } }),
  ]);
  add(counts && facets(state, filter, counts));
  if (!found.length) return add(note(filter ? "No row passes the filter." : "There are no rows here."));
  const cells = (one) => [rowLink(collection, one.id), cut(one.text ?? "", 200), metadataCell(one)];
  add(table(["Id", "Text", "Metadata"], found.map(cells)));
  add(h("nav", { class: "pager", "aria-label": "More rows" },
    h("span", { class: "faint" }, `${count(offset + 1)} to ${count(offset + found.length)} of ${count(total)}`),
    offset > 0 && link("Previous", "rows", { ...state, offset: Math.max(0, offset - PAGE) }),
    offset + PAGE < total && link("Next", "rows", { ...state, offset: offset + PAGE })));
}

export async function row({ collection, id }, add) {
  const found = await ask({ collection, get: parse(id) });
  if (!found) throw new Error(`There is no row with the id ${id}.`);
  const part = (title, text, ...more) => add(h("h2", {}, title), ...more, h("pre", {}, text));
  const similar = (vector) => h("p", {}, link("Find rows like this one", "search", { collection, like: id, vector }));
  add(h("h1", {}, shown(found.id)));
  if (found.expires) add(note(`It expires at ${new Date(found.expires.secs_since_epoch * 1000).toLocaleString()}.`));
  if (found.text !== null) part("Text", found.text);
  part("Metadata", JSON.stringify(found.metadata, null, 2));
  for (const [name, floats] of denseOf(found)) part(`Vector ${name}`, floats.map(shown).join(", "), similar(name));
  for (const [name, weights] of Object.entries(found.sparse)) part(`Sparse vector ${name}`, JSON.stringify(weights), similar(name));
}

export async function entries(state, add) {
  add(h("h1", {}, state.table), form("table", { table: state.table }, "Show", input("From the key", "start", state, "", true)));
  const start = state.from ? parse(state.from) : state.start;
  const { entries: found, next } = await ask({ table: state.table, range: { start, limit: PAGE } });
  const cell = (bytes) => h("code", {}, cut(shown(bytes), 400));
  add(found.length ? table(["Key", "Value"], found.map((entry) => entry.map(cell))) : note("There are no keys here."));
  add(next !== null && h("nav", { class: "pager" }, link("Next", "table", { table: state.table, from: JSON.stringify(next) })));
}
