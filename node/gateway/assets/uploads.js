// Storing files and folders, and the list of them, which this browser keeps for this gateway.

/** @import { Overview } from "./api.js" */
/** @import { Folder } from "./folders.js" */
import { ask, blobUrl, messageOf, secondsUntil, siteUrl } from "./api.js";
import { copy, element, input, make, update } from "./dom.js";
import { chosen, dropped } from "./folders.js";
import { dateAndTime, size } from "./format.js";
import { authorization, refreshWallet } from "./wallet.js";

/**
 * A file or a folder that is stored. `expires` is in milliseconds since 1970, if the chain's clock was known. A site has a `label`.
 * @typedef {{ key: string, name: string, id: string, size: number, endEpoch: number, expires: ?number, isFolder?: boolean, label?: ?string }} Stored
 * A file that waits, is being sent or has failed.
 * @typedef {{ key: string, name: string, state: "waiting" | "storing" | "failed", cause?: string }} Unfinished
 */

const STORAGE_KEY = "floe/uploads/1";
const MAX_KEPT = 500;

/** @type {Unfinished[]} Newest first. */
let unfinished = [];
/** @type {Stored[]} Newest first. */
let stored = [];
/** @type {?Overview} */
let overview = null;
/** Uploads share the gateway's wallet, so each waits for the one before. */
let queue = Promise.resolve();

/** Reads the list anew, since other tabs add to it. A browser that keeps nothing leaves it as it is. */
function load() {
  try {
    /** @type {Stored[]} */
    const kept = JSON.parse(localStorage.getItem(STORAGE_KEY) ?? "[]");
    stored = kept.filter((file) => [file.key, file.name, file.id].every((field) => typeof field === "string"));
  } catch (error) {
    console.warn("The list of uploads can't be read.", error);
  }
}

/** @type {(file: Stored) => void} */
function keep(file) {
  load();
  stored = [file, ...stored].slice(0, MAX_KEPT);
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify(stored));
  } catch (error) {
    console.warn("The list of uploads can't be kept.", error);
  }
}

/** @type {(id: string) => string} The name that a blob was uploaded under here, or else its ID. */
export const nameOf = (id) => stored.find((file) => file.id === id)?.name ?? id;

/** @type {(file: Unfinished) => HTMLElement} */
function unfinishedItem({ key, name, state, cause }) {
  const text = { waiting: "Waiting…", storing: "Storing…", failed: cause ?? "" }[state];
  const status = make("span", { class: state === "failed" ? "bad" : "note" }, text);
  return make("li", { "data-key": `${key} ${state}` }, make("span", {}, name), status);
}

/** @type {(file: Stored) => HTMLElement} */
function storedItem({ key, name, id, size: bytes, endEpoch, expires, isFolder, label }) {
  const hasExpired = (overview?.chain?.epoch ?? 0) >= endEpoch;
  const until = expires ? `${dateAndTime(expires)} (epoch ${endEpoch})` : `epoch ${endEpoch}`;
  const term = hasExpired ? `its term ended with epoch ${endEpoch - 1}` : `${size(bytes)} stored until ${until}`;
  const code = make("code", {}, id);
  const site = label && overview ? make("a", { href: siteUrl(overview, label), target: "_blank", rel: "noopener" }, code) : code;
  const link = isFolder ? site : make("a", { href: blobUrl(id), download: name, title: id }, code);
  const button = make("button", { type: "button", class: "quiet", "data-id": id }, "Copy ID");
  const status = make("span", { class: hasExpired ? "warn" : "good" }, term);
  return make("li", { "data-key": key }, make("span", {}, name), status, make("div", { class: "row" }, link, button));
}

const draw = () => update(element("uploads"), ...unfinished.map(unfinishedItem), ...stored.map(storedItem));

/** @type {(latest: Overview) => void} */
export function showPublisher(latest) {
  overview = latest;
  update(element("limit"), ` of up to ${size(latest.max_body)}`);
  element("publisher").hidden = !latest.publishes;
  element("read-only").hidden = latest.publishes;
  element("token").hidden = !latest.needs_token;
  if (latest.chain) input("epochs").max = String(latest.chain.max_epochs);
  draw();
}

/** @typedef {{ epochs: number, maxEpochs: number, permanent: boolean, site: string }} Choices */
/** @typedef {{ id: string, size: number, endEpoch: number, isFolder?: boolean, label?: ?string }} Outcome */

/** @type {(file: File, query: URLSearchParams, headers: Headers) => Promise<Outcome>} */
async function sendFile(file, query, headers) {
  if (overview && file.size > overview.max_body) {
    throw new Error(`over this gateway's ${size(overview.max_body)}; use floe store`);
  }
  await file.slice(0, 1).arrayBuffer().catch(() => {
    throw new Error("can't be read; for a folder, use Choose a folder");
  });
  const { newlyCreated, alreadyCertified } = await (await ask(`v1/blobs?${query}`, { method: "PUT", body: file, headers })).json();
  const { endEpoch } = newlyCreated?.blobObject.storage ?? alreadyCertified;
  return { id: (newlyCreated?.blobObject ?? alreadyCertified).blobId, size: file.size, endEpoch };
}

/** @type {(folder: Folder, query: URLSearchParams, headers: Headers) => Promise<Outcome>} */
async function sendFolder(folder, query, headers) {
  const [files, body] = [await folder.files, new FormData()];
  if (files.length === 0) throw new Error("has no files but hidden ones");
  if (overview && files.reduce((sum, [, file]) => sum + file.size, 0) > overview.max_form) {
    throw new Error(`over this gateway's ${size(overview.max_form)} for a folder; use floe store`);
  }
  for (const [path, file] of files) body.append(path, file);
  const answer = await (await ask(`v1/folders?${query}`, { method: "PUT", body, headers })).json();
  return { id: answer.id, size: answer.size, endEpoch: answer.end_epoch, isFolder: true, label: answer.label };
}

/** @type {(source: File | Folder, entry: Unfinished, choices: Choices) => Promise<void>} */
async function send(source, entry, { epochs, maxEpochs, permanent, site }) {
  entry.state = "storing";
  draw();
  try {
    if (!Number.isInteger(epochs) || epochs < 1 || epochs > maxEpochs) {
      throw new Error(`Epochs must be a whole number from 1 to ${maxEpochs}`);
    }
    const query = new URLSearchParams({ epochs: String(epochs), permanent: String(permanent) });
    if (site) query.set("site", site);
    const outcome = await (source instanceof File ? sendFile(source, query, authorization()) : sendFolder(source, query, authorization()));
    const expires = overview?.chain ? Date.now() + 1000 * secondsUntil(overview.chain, outcome.endEpoch) : null;
    keep({ key: entry.key, name: source.name, expires, ...outcome });
    unfinished = unfinished.filter((other) => other !== entry);
    void refreshWallet();
  } catch (error) {
    Object.assign(entry, { state: "failed", cause: messageOf(error) });
  }
  draw();
}

/** @type {(sources: (File | Folder)[]) => void} */
function store(sources) {
  const choices = {
    epochs: input("epochs").valueAsNumber,
    maxEpochs: Number(input("epochs").max),
    permanent: input("permanent").checked,
  };
  for (const source of sources) {
    /** @type {Unfinished} */
    const entry = { key: `${Date.now()}-${Math.random()}`, name: source.name, state: "waiting" };
    unfinished.unshift(entry);
    // The name is for one folder, so that no later one replaces the site unasked.
    const site = source instanceof File ? "" : input("site").value.trim();
    if (site) input("site").value = "";
    queue = queue.then(() => send(source, entry, { ...choices, site }));
  }
  draw();
}

/** @type {(event: Event) => Promise<void>} */
async function copyId({ target }) {
  if (!(target instanceof HTMLButtonElement && target.dataset.id)) return;
  const { id } = target.dataset;
  const outcome = await copy(id).then(() => `Copied the ID of ${nameOf(id)}`, (error) => `Can't copy: ${messageOf(error)}`);
  element("copied").textContent = outcome;
}

export function setUpUploads() {
  input("files").addEventListener("change", () => {
    store([...(input("files").files ?? [])]);
    input("files").value = "";
  });
  element("choose-folder").addEventListener("click", () => input("folder").click());
  input("folder").addEventListener("change", () => {
    store(chosen([...(input("folder").files ?? [])]));
    input("folder").value = "";
  });
  for (const kind of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
    // A file that misses the box is neither published nor opened in place of the page.
    document.addEventListener(kind, (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
    element("drop").addEventListener(kind, (event) => {
      element("drop").classList.toggle("over", kind === "dragover");
      if (kind === "drop" && event.dataTransfer) store(dropped(event.dataTransfer));
    });
  }
  element("uploads").addEventListener("click", copyId);
  addEventListener("beforeunload", (event) => {
    if (unfinished.some(({ state }) => state !== "failed")) event.preventDefault();
  });
  load();
  draw();
}
