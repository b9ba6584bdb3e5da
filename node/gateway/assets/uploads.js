// Storing files, and the list of them, which this browser keeps for this gateway.

/** @import { Overview } from "./api.js" */
import { ask, blobUrl, messageOf, secondsUntil } from "./api.js";
import { copy, element, input, make, update } from "./dom.js";
import { dateAndTime, size } from "./format.js";

/**
 * A file that is stored. `expires` is in milliseconds since 1970, if the chain's clock was known.
 * @typedef {{ key: string, name: string, id: string, size: number, endEpoch: number, expires: ?number }} Stored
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
function storedItem({ key, name, id, size: bytes, endEpoch, expires }) {
  const hasExpired = (overview?.chain?.epoch ?? 0) >= endEpoch;
  const until = expires ? `${dateAndTime(expires)} (epoch ${endEpoch})` : `epoch ${endEpoch}`;
  const term = hasExpired ? `its term ended with epoch ${endEpoch - 1}` : `${size(bytes)} stored until ${until}`;
  const link = make("a", { href: blobUrl(id), download: name, title: id }, make("code", {}, id));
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

/** @typedef {{ epochs: number, maxEpochs: number, permanent: boolean, token: string }} Choices */

/** @type {(file: File, choices: Choices) => Promise<void>} Fails for what the gateway could not explain. */
async function check(file, { epochs, maxEpochs, token }) {
  if (!Number.isInteger(epochs) || epochs < 1 || epochs > maxEpochs) {
    throw new Error(`Epochs must be a whole number from 1 to ${maxEpochs}`);
  }
  if (overview?.needs_token && !token) throw new Error("this gateway needs a token; paste one above");
  if (!/^[\w.=-]*$/.test(token)) throw new Error("the token has a character that no token has; copy it again");
  if (overview && file.size > overview.max_body) {
    throw new Error(`over this gateway's ${size(overview.max_body)}; use floe store`);
  }
  await file.slice(0, 1).arrayBuffer().catch(() => {
    throw new Error("can't be read; for a folder, use floe quilt store");
  });
}

/** @type {(file: File, entry: Unfinished, choices: Choices) => Promise<void>} */
async function send(file, entry, choices) {
  entry.state = "storing";
  draw();
  try {
    await check(file, choices);
    const query = new URLSearchParams({ epochs: String(choices.epochs), permanent: String(choices.permanent) });
    const headers = new Headers(choices.token ? { authorization: `Bearer ${choices.token}` } : {});
    const response = await ask(`v1/blobs?${query}`, { method: "PUT", body: file, headers });
    const { newlyCreated, alreadyCertified } = await response.json();
    const id = (newlyCreated?.blobObject ?? alreadyCertified).blobId;
    const { endEpoch } = newlyCreated?.blobObject.storage ?? alreadyCertified;
    const expires = overview?.chain ? Date.now() + 1000 * secondsUntil(overview.chain, endEpoch) : null;
    keep({ key: entry.key, name: file.name, id, size: file.size, endEpoch, expires });
    unfinished = unfinished.filter((other) => other !== entry);
  } catch (error) {
    Object.assign(entry, { state: "failed", cause: messageOf(error) });
  }
  draw();
}

/** @type {(files: ?FileList | undefined) => void} */
function store(files) {
  const choices = {
    epochs: input("epochs").valueAsNumber,
    maxEpochs: Number(input("epochs").max),
    permanent: input("permanent").checked,
    token: input("token").value.trim().replace(/^bearer\s+/i, ""),
  };
  for (const file of files ?? []) {
    /** @type {Unfinished} */
    const entry = { key: `${Date.now()}-${Math.random()}`, name: file.name, state: "waiting" };
    unfinished.unshift(entry);
    queue = queue.then(() => send(file, entry, choices));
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
    store(input("files").files);
    input("files").value = "";
  });
  for (const kind of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
    // A file that misses the box is neither published nor opened in place of the page.
    document.addEventListener(kind, (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
    element("drop").addEventListener(kind, (event) => {
      element("drop").classList.toggle("over", kind === "dragover");
      if (kind === "drop") store(event.dataTransfer?.files);
    });
  }
  element("uploads").addEventListener("click", copyId);
  addEventListener("beforeunload", (event) => {
    if (unfinished.some(({ state }) => state !== "failed")) event.preventDefault();
  });
  load();
  draw();
}
