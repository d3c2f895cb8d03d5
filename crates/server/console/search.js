// A search by words, or for rows like another, with its plan.

import { ask, denseOf, filterOf, parse } from "./api.js";
import { count, cut, figures, filterInput, form, h, input, link, metadataCell, note, rowLink, table } from "./dom.js";

const HITS = 10;
/** The bytes of a text that are shown before its first match, and in all. */
const LEAD = 80;
const EXCERPT = 400;

function excerpt({ text, highlights }) {
  if (!highlights?.length) return cut(text ?? "", EXCERPT);
  const bytes = new TextEncoder().encode(text);
  // A character's later bytes start with the bits 10.
  const boundary = (at) => ((bytes[at] & 0xc0) === 0x80 ? boundary(at - 1) : at);
  const piece = (start, end) => new TextDecoder().decode(bytes.subarray(start, end));
  let at = boundary(Math.max(0, highlights[0].start - LEAD));
  const last = boundary(at + EXCERPT);
  const parts = [at > 0 && "…"];
  for (const { start, end } of highlights.filter((one) => one.start < last)) {
    parts.push(piece(at, start), h("mark", {}, piece(start, end)));
    at = end;
  }
  return [...parts, piece(at, last), last < bytes.length && "…"];
}

/** The part of a query that asks for the rows nearest to another. */
async function nearest({ collection, like, vector = "" }) {
  const row = await ask({ collection, get: parse(like) });
  if (!row) throw new Error(`There is no row with the id ${like}.`);
  const floats = denseOf(row).get(vector);
  const sparse = new Map(Object.entries(row.sparse)).get(vector);
  if (!floats && !sparse) throw new Error("That row lacks the vector.");
  return { named: [[vector, floats ? { floats } : { sparse }]] };
}

function plan({ plan: { filter, sources, collectors, records }, estimates, pages, seconds }) {
  const source = ({ vector, method, ef, candidates }) => [
    vector === null ? "Words" : `Vector ${vector}`,
    `${method}${ef ? `, ef ${ef}` : ""}, ${count(candidates)} candidates`,
  ];
  const steps = [...filter.map((step) => [`Filter ${step.field}`, step.method]), ...sources.map(source), ["Collect", collectors.join(", ")]];
  return [
    h("h2", {}, "Plan"),
    figures([["Time", `${(seconds * 1000).toFixed(2)} ms`], ["Pages read", count(pages)], ["Records read", count(records)], ["Rows that pass, about", count(estimates.passing)]]),
    h("p", {}),
    table(["Step", "How"], steps),
  ];
}

export async function search(state, add) {
  const { collection, like, vector, words } = state;
  add(h("h1", {}, collection), form("search", { collection, like, vector }, "Search", input("Words", "words", state, "", true), filterInput(state)));
  if (!words && !like) return add(note("Type some words, or open a row and find rows like it."));
  if (like) add(note("Rows like ", rowLink(collection, parse(like)), ". ", link("Search by words alone", "search", { ...state, like: "", vector: "" })));
  const query = { k: HITS, text: words, highlight: true, filter: filterOf(state), ...(like && await nearest(state)) };
  // The plan comes first, or it would find all its pages in memory.
  const explanation = await ask({ collection, explain: query });
  const hits = await ask({ collection, query });
  const cells = (hit) => [hit.score.toFixed(3), rowLink(collection, hit.id), excerpt(hit), metadataCell(hit)];
  add(hits.length ? table(["#Score", "Id", "Text", "Metadata"], hits.map(cells)) : note("Nothing was found."), ...plan(explanation));
}
