// Asking the server. A key lasts as long as the tab.

export class NeedsKey extends Error {}

/** Keeps the digits of an integer that a float would round, such as a 64-bit id. */
export function parse(text) {
  return JSON.parse(text, (_, value, context) => {
    const isLong = Number.isInteger(value) && !Number.isSafeInteger(value);
    return isLong && context ? JSON.rawJSON(context.source) : value;
  });
}

export function setKey(key) {
  sessionStorage.setItem("key", key);
}

export async function ask(request = {}) {
  const key = sessionStorage.getItem("key");
  const headers = { "content-type": "application/json", ...(key && { "api-key": key }) };
  const response = await fetch("calico", { method: "POST", headers, body: JSON.stringify(request) });
  const answer = parse(await response.text() || "{}");
  if (response.ok) return answer.result;
  const message = answer.status?.error ?? `The server answered ${response.status}.`;
  throw response.status === 401 ? new NeedsKey(message) : new Error(message);
}

/** The filter that was typed, if any. */
export function filterOf(state) {
  try {
    return state.filter ? parse(state.filter) : undefined;
  } catch (error) {
    throw new Error(`The filter is not JSON: ${error.message}`);
  }
}

/** The name and the settings of each of a collection's vectors. */
export function vectorsOf(settings) {
  return [...(settings.dim ? [["", settings]] : []), ...Object.entries(settings.vectors ?? {})];
}

/** A row's dense vectors by their names. */
export function denseOf(row) {
  return new Map([...(row.vector.length ? [["", row.vector]] : []), ...Object.entries(row.vectors)]);
}
