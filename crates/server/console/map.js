// A sample of the vectors along their first two principal components.

import { ask, denseOf, filterOf, vectorsOf } from "./api.js";
import { address, count, cut, filterInput, form, h, input, note, shown, svg, vectorInput } from "./dom.js";

/** The sample has at most so many rows, and so many floats. */
const ROWS = 1000;
const FLOATS = 250_000;
const ITERATIONS = 30;
const [WIDTH, HEIGHT, MARGIN] = [1000, 560, 20];
/** People with any common colour blindness tell these apart. Rarer values share the grey. */
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#c9b800", "#7b5cd6"];
const OTHER = "#999999";

function dot(a, b) {
  let sum = 0;
  for (let at = 0; at < a.length; at++) sum += a[at] * b[at];
  return sum;
}

function addTo(sum, vector, weight) {
  for (let at = 0; at < sum.length; at++) sum[at] += weight * vector[at];
}

function unit(vector) {
  const length = Math.sqrt(dot(vector, vector)) || 1;
  return vector.map((value) => value / length);
}

/** Where each of some centred vectors is along their main direction, by power iteration. It takes that direction out. */
function takeComponent(vectors) {
  let axis = unit(vectors[0].map((_, at) => Math.sin(at + 1)));
  for (let round = 0; round < ITERATIONS; round++) {
    const next = new Float64Array(axis.length);
    for (const vector of vectors) addTo(next, vector, dot(vector, axis));
    axis = unit(next);
  }
  const places = vectors.map((vector) => dot(vector, axis));
  for (const [at, vector] of vectors.entries()) addTo(vector, axis, -places[at]);
  return places;
}

function project(vectors) {
  const mean = new Float64Array(vectors[0].length);
  for (const vector of vectors) addTo(mean, vector, 1 / vectors.length);
  for (const vector of vectors) addTo(vector, mean, -1);
  return [WIDTH, HEIGHT].map((extent) => {
    const places = takeComponent(vectors);
    const [least, most] = [Math.min(...places), Math.max(...places)];
    return places.map((place) => MARGIN + (extent - 2 * MARGIN) * (most > least ? (place - least) / (most - least) : 0.5));
  });
}

function fieldOf({ metadata }, field) {
  const own = (object, key) => (object && Object.hasOwn(object, key) ? object[key] : undefined);
  return shown(own(metadata, field) ?? field.split(".").reduce(own, metadata) ?? null);
}

/** The commonest of some values, each with its count and its colour. */
function legend(values) {
  const groups = [...Map.groupBy(values, (value) => value)].sort((a, b) => b[1].length - a[1].length);
  return new Map(groups.slice(0, COLOURS.length).map(([value, all], at) => [value, { rows: all.length, colour: COLOURS[at] }]));
}

function chip(text, colour) {
  const swatch = h("span", { class: "swatch" });
  swatch.style.background = colour;
  return h("li", {}, swatch, text);
}

export async function map(state, add) {
  const { collection, colour: field } = state;
  add(h("h1", {}, collection));
  const all = vectorsOf(await ask({ collection, settings: {} })).filter(([, settings]) => !settings.sparse && !settings.multi);
  if (!all.length) return add(note("This collection has no dense vector to show."));
  const [name, { dim, metric }] = all.find(([other]) => other === state.vector) ?? all[0];
  add(form("map", { collection }, "Draw", input("Colour by", "colour", state, "a field"), filterInput(state), vectorInput(all.map(([other]) => other), name)));
  const sample = await ask({ collection, sample: { filter: filterOf(state), limit: Math.min(ROWS, Math.ceil(FLOATS / dim)) } });
  const rows = sample.filter((row) => denseOf(row).has(name));
  if (!rows.length) return add(note("There are no vectors here."));
  const vectors = rows.map((row) => Float64Array.from(denseOf(row).get(name), (value) => Number(value.rawJSON ?? value)));
  const [xs, ys] = project(metric === "cosine" ? vectors.map(unit) : vectors);
  const values = rows.map((row) => (field ? fieldOf(row, field) : ""));
  const colours = legend(values);
  const point = ({ id }, at) => svg("a", { href: address("row", { collection, id: JSON.stringify(id) }) },
    svg("title", {}, cut(`${shown(id)} ${values[at]}`, 200)),
    svg("circle", { cx: xs[at], cy: ys[at], r: 4, fill: colours.get(values[at])?.colour ?? OTHER, "fill-opacity": 0.8 }));
  add(svg("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "group", "aria-label": "The sampled rows" }, rows.map(point)));
  const chips = [...colours].map(([value, { rows: many, colour }]) => chip(`${cut(value, 60)} ${count(many)}`, colour));
  add(field && h("ul", { class: "chips", "aria-label": "Colours" }, chips, values.some((value) => !colours.has(value)) && chip("others", OTHER)));
  add(note(`${count(rows.length)} rows drawn at random, along the two directions in which they differ most.`));
}
