// The collections and the tables.

import { ask, vectorsOf } from "./api.js";
import { count, h, link, note, size, table } from "./dom.js";

function vector([name, { dim, metric, index, sparse, multi }]) {
  const kind = sparse ? "sparse" : `${dim} dimensions, ${metric}, ${multi ? "multi-vector" : index}`;
  return h("div", {}, name ? `${name}: ${kind}` : kind);
}

function collection({ name, rows, stored_bytes, settings, recall, error }) {
  return [
    link(name, "rows", { collection: name }),
    error ? "" : count(rows),
    size(stored_bytes),
    error ? h("span", { class: "error" }, error) : vectorsOf(settings).map(vector),
    recall === null ? h("span", { class: "faint" }, "none yet") : recall.toFixed(3),
  ];
}

export async function overview(_, add) {
  const { collections, tables } = await ask();
  add(h("h1", {}, "Collections"));
  add(collections.length
    ? table(["Name", "#Rows", "#Size", "Vectors and indexes", "#Measured recall"], collections.map(collection))
    : note("There are none yet. Make one with ", h("code", {}, "calico import"), ", from Python, or with a client of Qdrant."));
  const row = ({ name, stored_bytes }) => [link(name, "table", { table: name }), size(stored_bytes)];
  add(h("h2", {}, "Tables"), tables.length ? table(["Name", "#Size"], tables.map(row)) : note("There are none."));
}
