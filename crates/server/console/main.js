// Shows the page that the address names. A page gets the state in the address, and adds its parts as they come.

import { NeedsKey, setKey } from "./api.js";
import { address, h } from "./dom.js";
import { map } from "./map.js";
import { overview } from "./overview.js";
import { pool } from "./pool.js";
import { entries, row, rows } from "./rows.js";
import { search } from "./search.js";

const PAGES = new Map(Object.entries({ "": overview, rows, row, table: entries, search, map, pool }));
const main = document.querySelector("main");
let visit;

function tabs(current, { collection }) {
  const own = collection === undefined ? [] : [["Rows", "rows"], ["Search", "search"], ["Map", "map"]];
  const all = [["Database", ""], ...own.map((tab) => [...tab, { collection }]), ["Pool", "pool"]];
  return all.map(([text, page, state]) => h("a", { href: address(page, state), "aria-current": page === current && "page" }, text));
}

function keyForm() {
  const field = h("input", { type: "password", name: "key", required: true });
  const form = h("form", {}, h("label", {}, "API key", field), h("button", {}, "Open"));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    setKey(field.value);
    show();
  });
  return form;
}

async function show() {
  visit?.abort();
  visit = new AbortController();
  const { signal } = visit;
  const [, name = "", query] = location.hash.match(/^#\/([^?]*)\??(.*)/) ?? [];
  const state = Object.fromEntries(new URLSearchParams(query));
  const parts = [];
  document.querySelector("header nav").replaceChildren(...tabs(name, state));
  document.title = [state.collection ?? state.table, name, "Calico"].filter(Boolean).join(" · ");
  main.setAttribute("aria-busy", "true");
  try {
    if (!PAGES.has(name)) throw new Error("There is no such page.");
    await PAGES.get(name)(state, (...more) => parts.push(...more), signal);
  } catch (error) {
    parts.push(h("p", { class: "error", role: "alert" }, error.message), error instanceof NeedsKey && keyForm());
  }
  if (signal.aborted) return;
  const focused = document.activeElement.name;
  main.replaceChildren(...parts.filter(Boolean));
  main.setAttribute("aria-busy", "false");
  const fields = [...main.querySelectorAll("input, select")];
  (fields.find((field) => field.name === focused || field.required) ?? main).focus({ preventScroll: true });
}

addEventListener("hashchange", show);
show();
