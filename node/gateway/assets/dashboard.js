// The dashboard. Whatever comes from the network or a user is set as text, never as markup.

/**
 * @typedef {object} Member
 * @property {string} peer_id
 * @property {number} shards
 * @property {string} stake
 * @property {"passed" | "failed" | "none"} last_challenge
 * @property {?string} error
 * @property {?number} milliseconds
 * @property {?number} blobs
 * @property {?number} backlog
 * @property {?boolean} disk_full
 * @property {?boolean} chain_reachable
 *
 * @typedef {{ id: string, state: string, size: ?number, end_epoch: ?number }} Recent
 *
 * @typedef {object} Chain
 * @property {number} time
 * @property {number} epoch
 * @property {number} epoch_end
 * @property {number} epoch_seconds
 * @property {boolean} handover
 * @property {number} used
 * @property {{ state: string, start: number, passed: number }} challenge
 * @property {Recent[]} recent
 *
 * @typedef {object} Overview
 * @property {boolean} publishes
 * @property {boolean} needs_token
 * @property {number} max_body
 * @property {number} read_threshold
 * @property {number} write_threshold
 * @property {number[]} owners
 * @property {Member[]} nodes
 * @property {?Chain} chain
 */

const POLL_MILLISECONDS = 2000;
const [FOLDER_ENDING, MANIFEST_ID_LENGTH, PATCH_ID_LENGTH] = ["C", 44, 50];

/** @type {(id: string) => HTMLElement} */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @type {(id: string) => HTMLInputElement} */
const input = (id) => /** @type {HTMLInputElement} */ (element(id));
/** @type {(count: number, noun: string) => string} */
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;
/** @type {(error: unknown) => string} */
const problem = (error) =>
  error instanceof TypeError ? "the gateway does not answer" : /** @type {Error} */ (error).message;

/** @type {(tag: string, className: string, ...children: (Node | string)[]) => HTMLElement} */
function make(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/** @type {(bytes: number) => string} */
function size(bytes) {
  const power = Math.min(5, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return power ? `${+(bytes / 1024 ** power).toFixed(1)} ${" KMGTP"[power]}iB` : `${bytes} B`;
}

/** @type {(seconds: number) => string} */
function duration(seconds) {
  const [hours, minutes] = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60];
  if (hours >= 48) return counted(Math.round(hours / 24), "day");
  return hours ? `${hours} h ${minutes} min` : minutes > 0 ? `${minutes} min` : `${Math.max(seconds, 0)} s`;
}

/** @type {(url: string, options?: RequestInit) => Promise<Response>} */
async function ask(url, options) {
  const response = await fetch(url, options);
  if (response.ok) return response;
  // An answer to HEAD has no body to say why.
  if (options?.method === "HEAD") return ask(url);
  const body = await response.json().catch(() => null);
  throw new Error(body?.error?.message ?? `the gateway answered ${response.status}`);
}

/** @type {(id: string) => string} */
const urlOf = (id) => `v1/blobs/${id.length === PATCH_ID_LENGTH ? "by-quilt-patch-id/" : ""}${encodeURIComponent(id)}`;

/** @type {(id: string, name: string, label: Node | string) => HTMLElement} */
const link = (id, name, label) => Object.assign(make("a", "", label), { href: urlOf(id), download: name, title: id });

/** What each part of the page was last drawn from, so that a selection in it survives polling. */
const drawn = new Map();

/** @type {(id: string, facts: unknown, draw: () => Node[]) => void} */
function redraw(id, facts, draw) {
  const key = JSON.stringify(facts);
  if (drawn.get(id) !== key) element(id).replaceChildren(...draw());
  drawn.set(id, key);
}

/** @type {(id: string, figure: string, note: string, fraction?: number) => void} */
function showFigure(id, figure, note, fraction) {
  element(id).textContent = figure;
  element(`${id}-note`).textContent = note;
  if (fraction !== undefined) element(`${id}-bar`).setAttribute("value", String(fraction));
}

/** @type {(nodes: Member[], seat: number) => HTMLElement} */
function square(nodes, seat) {
  const made = make("i", nodes[seat].error ? "down" : "");
  const along = seat / Math.max(nodes.length - 1, 1);
  made.style.setProperty("--own", `oklch(${seat % 2 ? 0.79 : 0.62} 0.115 ${170 + 135 * along})`);
  return made;
}

/** @type {(node: Member) => [string, string]} */
function health(node) {
  if (node.error) return ["bad", `Down: ${node.error}`];
  if (node.disk_full) return ["warn", "Disk full"];
  if (!node.chain_reachable) return ["warn", "Can't reach the chain"];
  return node.backlog ? ["warn", `Healing ${counted(node.backlog, "blob")}`] : ["good", `Up, ${node.milliseconds} ms`];
}

/** @type {(overview: Overview) => void} */
function showNodes({ nodes, owners, read_threshold, write_threshold }) {
  const up = nodes.reduce((sum, node) => sum + (node.error ? 0 : node.shards), 0);
  const writing = nodes.reduce((sum, node) => sum + (node.chain_reachable && !node.disk_full ? node.shards : 0), 0);
  if (writing >= write_threshold) showVerdict("good", "Enough nodes to read and write");
  else if (up >= read_threshold) showVerdict("warn", "Enough nodes to read, too few to write");
  else showVerdict("bad", "Too few nodes to read or write");
  const needs = `a read needs ${read_threshold}, a write ${write_threshold}`;
  showFigure("shards", `${up} of ${owners.length}`, needs, up / owners.length);

  const healing = nodes.filter((node) => node.backlog);
  const backlog = healing.reduce((sum, node) => sum + (node.backlog ?? 0), 0);
  if (backlog) showFigure("healing", counted(backlog, "blob"), `still to heal on ${counted(healing.length, "node")}`);
  else showFigure("healing", "Idle", "no node that is up has a backlog");

  element("map").style.setProperty("--across", String(Math.max(20, 10 * Math.round(Math.sqrt(2.5 * owners.length) / 10))));
  redraw("map", [owners, nodes.map((node) => [node.peer_id, !node.error])], () =>
    owners.map((seat, shard) => Object.assign(square(nodes, seat), { title: `Shard ${shard}: ${nodes[seat].peer_id}` })),
  );
  redraw("nodes", nodes, () =>
    nodes.map((node, seat) => {
      const name = Object.assign(make("code", "", `…${node.peer_id.slice(-10)}`), { title: node.peer_id });
      const numbers = [node.shards, node.stake, node.blobs ?? "–"].map((value) => make("td", "number", String(value)));
      const verdict = make("td", { passed: "", failed: "bad", none: "note" }[node.last_challenge], node.last_challenge);
      return make("tr", "", make("td", "", square(nodes, seat), name), ...numbers, verdict, make("td", ...health(node)));
    }),
  );
}

/** @type {(chain: ?Chain, members: number) => void} */
function showChain(chain, members) {
  if (!chain) {
    const note = "this gateway has no chain";
    for (const id of ["epoch", "challenge"]) showFigure(id, "–", note);
    return redraw("recent", null, () => [make("li", "note", `Unknown: ${note}.`)]);
  }
  const left = chain.epoch_end - chain.time;
  const note = chain.handover ? "shards are being handed over" : `ends in ${duration(left)}`;
  showFigure("epoch", String(chain.epoch), note, Math.min(1, 1 - left / chain.epoch_seconds));

  const { state, start, passed } = chain.challenge;
  /** @type {Record<string, [string, string]>} */
  const states = {
    off: ["Off", "this network has no challenges"],
    scheduled: [`In ${duration(start - chain.time)}`, "reads pause briefly when it starts"],
    running: ["Under way", `${passed} of ${counted(members, "node")} passed so far`],
    over: ["Over", `${passed} of ${counted(members, "node")} passed`],
    void: ["Void", "nobody fails in this epoch"],
  };
  showFigure("challenge", ...states[state]);

  element("used").textContent = `${size(chain.used)} of storage sold`;
  /** @type {(blob: Recent) => HTMLElement} */
  const item = (blob) => {
    const name = make("code", "", `${blob.id.slice(0, 22)}…`);
    if (blob.size === null) return make("li", "note", name, make("span", "", blob.state));
    const note = make("span", "note", `${size(blob.size)}, until epoch ${blob.end_epoch}`);
    return make("li", "", link(blob.id, blob.id, name), note);
  };
  redraw("recent", chain.recent, () => (chain.recent.length ? chain.recent.map(item) : [make("li", "note", "None yet.")]));
}

/** @type {(tone: string, text: string) => void} */
function showVerdict(tone, text) {
  element("verdict").className = `pill ${tone}`;
  redraw("verdict", text, () => [document.createTextNode(text)]);
}

let maxBody = Infinity;

/** @type {() => Promise<void>} */
async function refresh() {
  try {
    /** @type {Overview} */
    const overview = await (await ask("v1/network")).json();
    showNodes(overview);
    showChain(overview.chain, overview.nodes.length);
    maxBody = overview.max_body;
    element("limit").textContent = ` of up to ${size(maxBody)}`;
    element("publisher").hidden = !overview.publishes;
    element("read-only").hidden = overview.publishes;
    element("token").hidden = !overview.needs_token;
  } catch (error) {
    showVerdict("bad", `Out of date: ${problem(error)}`);
  }
}

/** @type {(files: File[]) => Promise<void>} */
async function store(files) {
  const query = new URLSearchParams({ epochs: input("epochs").value, permanent: String(input("permanent").checked) });
  for (const file of files) {
    const state = make("span", "note", "Storing…");
    const item = make("li", "", make("span", "", file.name), state);
    element("uploads").prepend(item);
    try {
      if (file.size > maxBody) throw new Error(`over this gateway's ${size(maxBody)}; use floe store`);
      await file.slice(0, 1).arrayBuffer().catch(() => Promise.reject(new Error("can't be read; for a folder, use floe quilt store")));
      const token = input("token").value.trim();
      const headers = new Headers(token ? { authorization: `Bearer ${token}` } : {});
      const { newlyCreated, alreadyCertified } = await (await ask(`v1/blobs?${query}`, { method: "PUT", body: file, headers })).json();
      const id = (newlyCreated?.blobObject ?? alreadyCertified).blobId;
      const end = (newlyCreated?.blobObject.storage ?? alreadyCertified).endEpoch;
      state.replaceWith(make("span", "good", `${size(file.size)} stored until epoch ${end}`));
      item.append(link(id, file.name, make("code", "", id)));
    } catch (error) {
      state.replaceWith(make("span", "bad", problem(error)));
    }
  }
}

/** @type {(id: string) => Promise<HTMLElement[]>} */
async function download(id) {
  const { headers } = await ask(urlOf(id), { method: "HEAD" });
  // A header comes as one character for each byte.
  const bytes = Uint8Array.from(headers.get("x-quilt-patch-identifier") ?? id, (byte) => byte.charCodeAt(0));
  const name = new TextDecoder().decode(bytes);
  const found = link(id, name, make("code", "", name));
  found.click();
  return [make("li", "", found, make("span", "note", size(Number(headers.get("content-length")))))];
}

/** @type {(id: string) => Promise<HTMLElement[]>} */
async function listFiles(id) {
  /** @type {{ identifier: string, patch_id: string, tags: Record<string, string> }[]} */
  const patches = await (await ask(`v1/quilts/${encodeURIComponent(id)}/patches`)).json();
  return patches.map(({ identifier, patch_id, tags }) => {
    const pairs = Object.entries(tags).map((pair) => pair.join("="));
    return make("li", "", link(patch_id, identifier, identifier), make("span", "note", pairs.join(", ")));
  });
}

/** @type {(asList: boolean) => Promise<void>} */
async function find(asList) {
  const id = input("id").value.trim();
  if (!id) return input("id").focus();
  const isFolder = id.length === MANIFEST_ID_LENGTH && id.endsWith(FOLDER_ENDING);
  element("found").replaceChildren(make("li", "note", "Asking…"));
  const items = await (asList || isFolder ? listFiles : download)(id).catch((error) => [make("li", "bad", problem(error))]);
  element("found").replaceChildren(...items);
}

element("fetch").addEventListener("submit", (event) => {
  event.preventDefault();
  void find(false);
});
element("list").addEventListener("click", () => find(true));
input("files").addEventListener("change", () => {
  void store([...(input("files").files ?? [])]);
  input("files").value = "";
});
for (const kind of /** @type {const} */ (["dragover", "dragleave", "drop"])) {
  // A file that misses the box is neither published nor opened in place of the page.
  document.addEventListener(kind, (event) => event.dataTransfer?.types.includes("Files") && event.preventDefault());
  element("drop").addEventListener(kind, (event) => {
    element("drop").classList.toggle("over", kind === "dragover");
    if (kind === "drop") void store([...(event.dataTransfer?.files ?? [])]);
  });
}

for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
}
