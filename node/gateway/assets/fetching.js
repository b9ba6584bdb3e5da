// Fetching by ID: a file is downloaded, and a quilt or a folder is listed.

import { ask, blobUrl, messageOf, patchUrl, pathUrl } from "./api.js";
import { element, input, make } from "./dom.js";
import { size } from "./format.js";
import { nameOf } from "./uploads.js";

/** The fetch under way. A new one aborts it, so that its result can't replace the new one's. */
let current = new AbortController();

/** @type {(id: string, url: string, signal: AbortSignal) => Promise<HTMLElement[]>} */
async function download(id, url, signal) {
  // A link can't report a failure, and HEAD asks no node. So the download is begun here first.
  const { headers, body } = await ask(url, { signal });
  await body?.cancel();
  signal.throwIfAborted();
  // A header comes as one character for each byte.
  const bytes = Uint8Array.from(headers.get("x-quilt-patch-identifier") ?? "", (byte) => byte.charCodeAt(0));
  const name = new TextDecoder().decode(bytes) || nameOf(id);
  const link = make("a", { href: url, download: name, title: id }, make("code", {}, name));
  link.click();
  return [make("li", {}, link, make("span", { class: "note" }, size(Number(headers.get("content-length")))))];
}

/** @type {(id: string, signal: AbortSignal) => Promise<HTMLElement[]>} */
async function listFiles(id, signal) {
  /** @type {{ identifier: string, patch_id: string | null, tags: Record<string, string> }[]} */
  const patches = await (await ask(`v1/quilts/${encodeURIComponent(id)}/patches`, { signal })).json();
  return patches.map(({ identifier, patch_id, tags }) => {
    const href = patch_id ? patchUrl(patch_id) : pathUrl(id, identifier);
    const link = make("a", { href, download: identifier, title: patch_id ?? identifier }, identifier);
    const pairs = Object.entries(tags).map((pair) => pair.join("="));
    return make("li", {}, link, make("span", { class: "note" }, pairs.join(", ")));
  });
}

/** @type {(text: string, onlyList: boolean, signal: AbortSignal) => Promise<HTMLElement[]>} */
async function fetchById(text, onlyList, signal) {
  /** @type {{ id: string, kind: string }} */
  const { id, kind } = await (await ask(`v1/ids/${encodeURIComponent(text)}`, { signal })).json();
  if (["quilt", "folder", "packed"].includes(kind)) return listFiles(id, signal);
  if (onlyList) throw new Error("that names one file, and no quilt or folder; fetch it instead");
  return download(id, kind === "patch" ? patchUrl(id) : blobUrl(id), signal);
}

/** @type {(onlyList: boolean) => Promise<void>} */
async function start(onlyList) {
  const text = input("id").value.trim();
  if (!text) return input("id").focus();
  current.abort();
  const { signal } = (current = new AbortController());
  element("found").replaceChildren(make("li", { class: "note" }, "Asking…"));
  const items = await fetchById(text, onlyList, signal).catch((error) => [make("li", { class: "bad" }, messageOf(error))]);
  if (signal.aborted) return;
  element("found").replaceChildren();
  // A folder may have more files than a call takes arguments.
  for (const item of items) element("found").append(item);
}

export function setUpFetching() {
  element("fetch").addEventListener("submit", (event) => {
    event.preventDefault();
    void start(false);
  });
  element("list").addEventListener("click", () => start(true));
}
