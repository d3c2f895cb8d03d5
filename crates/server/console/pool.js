// The buffer pool, once a second.

import { ask } from "./api.js";
import { count, figures, h, note, size, table } from "./dom.js";

const INTERVAL = 1000;

async function read() {
  return { ...await ask({ pool: {} }), seconds: performance.now() / 1000 };
}

function parts(now, before) {
  const { stats, usage } = now;
  const since = (name) => stats[name] - (before?.stats[name] ?? 0);
  const rate = (name) => (before ? count(Math.round(since(name) / (now.seconds - before.seconds))) : "…");
  const reads = since("hits") + since("misses");
  const share = (name, bytes, stored) => [
    name, size(bytes), stored, h("meter", { max: stats.memory_bytes, value: bytes, "aria-label": "Its share of the memory" }),
  ];
  const owned = usage.reduce((sum, one) => sum + one.resident_bytes, 0);
  const owners = usage.toSorted((a, b) => b.resident_bytes - a.resident_bytes).slice(0, 50);
  return [
    figures([
      ["Memory", size(stats.memory_bytes)],
      ["Holding pages", size(stats.resident_bytes)],
      ["Translation", size(stats.translation_bytes)],
      ["Hits", reads > 0 ? `${(100 * since("hits") / reads).toFixed(1)}%` : "idle"],
      ["Pages read a second", rate("reads")],
      ["Pages written a second", rate("writes")],
    ]),
    note(`A hit is a read of a collection that took no page from disk. Reads go through ${stats.io_engine}.`),
    h("h2", {}, "Who has the memory"),
    table(["Owner", "#In memory", "#Stored", "Share"], [
      ...owners.map((one) => share(one.name, one.resident_bytes, size(one.stored_bytes))),
      share(h("span", { class: "faint" }, "Snapshots and caches"), Math.max(0, stats.resident_bytes - owned), ""),
      share(h("span", { class: "faint" }, "Free"), Math.max(0, stats.memory_bytes - stats.resident_bytes), ""),
    ]),
  ];
}

export async function pool(_, add, signal) {
  let last = await read();
  const live = h("div", {}, parts(last));
  add(h("h1", {}, "Pool"), live);
  async function refresh() {
    if (signal.aborted) return;
    try {
      const now = await read();
      live.replaceChildren(...parts(now, last));
      last = now;
    } catch (error) {
      live.replaceChildren(h("p", { class: "error", role: "alert" }, error.message));
    }
    setTimeout(refresh, INTERVAL);
  }
  setTimeout(refresh, INTERVAL);
}
