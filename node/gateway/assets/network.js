// Showing the state of the network: the verdict, the figures, the nodes and the recent blobs.

/** @import { Chain, Insurance, Member, Overview, Recent } from "./api.js" */
import { blobUrl } from "./api.js";
import { element, make, update } from "./dom.js";
import { counted, duration, size } from "./format.js";
import { nameOf } from "./uploads.js";

/** @type {(tone: string, text: string) => void} */
function showVerdict(tone, text) {
  element("verdict").className = `pill ${tone}`;
  // An alarm must not wait for a selection to end.
  if (element("verdict").textContent !== text) element("verdict").textContent = text;
}

/** @type {(overview: Overview) => [string, string]} */
function verdict({ readable, writable, has_spare, shards_up, read_threshold, chain, chain_error }) {
  if (shards_up < read_threshold) return ["bad", "Too few nodes to read or write"];
  if (!readable) return ["bad", "Some blobs may be lost: too few shards have all their data"];
  if (chain_error) return ["bad", `No writes: ${chain_error}`];
  if (chain?.stale) return ["bad", `Out of date: ${chain.stale}`];
  if (!writable) return ["warn", "Enough nodes to read, too few to write"];
  if (!has_spare) return ["warn", "Enough nodes to read and write, but one more failure would stop writes"];
  return ["good", "Enough nodes to read and write"];
}

/** @type {(source: "nodes" | "chain", isOld: boolean) => void} Marks the parts of the page that come from a source. */
function markOld(source, isOld) {
  for (const part of document.querySelectorAll(`[data-source="${source}"]`)) part.classList.toggle("old", isOld);
}

/** @type {(id: string, figure: string, note: string, fraction?: number) => void} */
function showFigure(id, figure, note, fraction) {
  update(element(id), figure);
  update(element(`${id}-note`), note);
  if (fraction !== undefined) element(`${id}-bar`).setAttribute("value", String(fraction));
}

/** @type {(nodes: Member[], seat: number, title: string) => HTMLElement} */
function square(nodes, seat, title) {
  const made = make("i", { class: nodes[seat].error ? "down" : "", title });
  const along = seat / Math.max(nodes.length - 1, 1);
  made.style.setProperty("--own", `oklch(${seat % 2 ? 0.79 : 0.62} 0.115 ${170 + 135 * along})`);
  return made;
}

/** @type {(node: Member) => [string, string]} */
function health(node) {
  if (node.error) return ["bad", `Down: ${node.error}`];
  if (node.disk_full) return ["warn", "Disk full"];
  if (node.chain_stale) return ["warn", "Its view of the chain is stale"];
  if (!node.chain_reachable) return ["warn", "Can't reach the chain"];
  return node.backlog ? ["warn", `Healing ${counted(node.backlog, "blob")}`] : ["good", `Up, ${node.milliseconds} ms`];
}

/** @type {(node: Member) => [string, string]} What a node says of its last rounds, with the reason for its last miss. */
function recentRounds({ rounds }) {
  if (!rounds?.length) return ["note", "–"];
  const passed = `${rounds.filter(({ result }) => result === "passed").length} of ${rounds.length} passed`;
  const miss = rounds.filter(({ result }) => result === "missed").at(-1);
  return miss ? ["warn wraps", `${passed}; in round ${miss.round} of epoch ${miss.epoch} ${miss.reason}`] : ["", passed];
}

/** @type {(node: Member, seat: number, nodes: Member[]) => HTMLElement} */
function nodeRow(node, seat, nodes) {
  /** @type {(label: string, tone: string, text: string | number) => HTMLElement} */
  const cell = (label, tone, text) => make("td", { class: tone, "data-label": label }, String(text));
  const name = make("code", { title: node.peer_id }, `…${node.peer_id.slice(-10)}`);
  return make(
    "tr",
    { "data-key": `${seat} ${node.peer_id}` },
    make("td", {}, square(nodes, seat, node.peer_id), name),
    cell("Shards", "number", node.shards),
    cell("Stake", "number", node.stake),
    cell("Blobs", "number", node.blobs ?? "–"),
    cell("Last challenge", { passed: "", failed: "bad", none: "note" }[node.last_challenge], node.last_challenge),
    cell("Recent rounds", ...recentRounds(node)),
    cell("Health", ...health(node)),
  );
}

/** @type {(overview: Overview) => void} */
function showNodes({ nodes, owners, shards_up, shards_with_data, read_threshold, write_threshold }) {
  const whole = shards_with_data < shards_up ? `${shards_with_data} with all their data; ` : "";
  const needs = `${whole}a read needs ${read_threshold}, a write ${write_threshold}`;
  showFigure("shards", `${shards_up} of ${owners.length}`, needs, shards_up / owners.length);

  // Nodes mostly lack the same blobs, so their backlogs don't add up.
  const backlogs = nodes.map((node) => node.backlog ?? 0).filter(Boolean);
  const longest = counted(Math.max(...backlogs), "blob");
  if (backlogs.length) showFigure("healing", longest, `the longest backlog of ${counted(backlogs.length, "node")}`);
  else showFigure("healing", "Idle", "no node that is up has a backlog");

  const across = Math.max(20, 10 * Math.round(Math.sqrt(2.5 * owners.length) / 10));
  element("map").style.setProperty("--across", String(across));
  update(element("map"), ...owners.map((seat, shard) => square(nodes, seat, `Shard ${shard}: ${nodes[seat].peer_id}`)));
  update(element("nodes"), ...nodes.map(nodeRow));
}

/** @type {(blob: Recent) => HTMLElement} */
function recentItem({ id, state, size: bytes, end_epoch }) {
  const label = make("code", {}, `${id.slice(0, 22)}…`);
  if (bytes === null) return make("li", { class: "note", "data-key": `${id} ${state}` }, label, make("span", {}, state));
  const link = make("a", { href: blobUrl(id), download: nameOf(id), title: id }, label);
  return make("li", { "data-key": id }, link, make("span", { class: "note" }, `${size(bytes)}, until epoch ${end_epoch}`));
}

/** @type {(insurance: Insurance) => void} */
function showInsurance({ sectors, capacity, stored, value, deposits, deposit_ratio, pool, owed }) {
  const room = `${size(stored)} of the ${size(capacity)} that take files hold replicas`;
  showFigure("sectors", `${sectors.toLocaleString("en")} registered`, room, capacity && stored / capacity);
  showFigure("cover", value, `deposits are ${deposits}, and must be ${(100 * deposit_ratio).toFixed(2)}% of the value`);
  showFigure("pool", pool, owed ? `${owed} is still owed for lost files` : "nothing is owed for lost files");
}

/** @type {(chain: Chain, members: number) => void} */
function showChain(chain, members) {
  const left = chain.epoch_end - chain.time;
  const note = chain.handover ? "shards are being handed over" : `ends in ${duration(left)}`;
  showFigure("epoch", String(chain.epoch), note, Math.min(1, 1 - left / chain.epoch_seconds));

  const { state, start, next_round, passed } = chain.challenge;
  const next = next_round ? `; the next round is in ${duration(Math.max(0, next_round - chain.time))}` : "";
  /** @type {Record<string, [string, string]>} */
  const states = {
    off: ["Off", "this network has no challenges"],
    scheduled: [`In ${duration(start - chain.time)}`, "the next round, at whose start reads pause briefly"],
    running: ["Under way", passed ? `${passed} of ${counted(members, "node")} passed so far` : "members show their slivers"],
    counting: ["Counting", `members sign who has passed${next}`],
    over: ["Over", `${passed} of ${counted(members, "node")} passed${next}`],
    void: ["Void", `nobody fails in this epoch${next}`],
  };
  showFigure("challenge", ...states[state]);
  showInsurance(chain.insurance);

  update(element("used"), `${size(chain.used)} of storage sold`);
  const none = make("li", { class: "note" }, "None yet.");
  update(element("recent"), ...(chain.recent.length ? chain.recent.map(recentItem) : [none]));
}

/** @type {(overview: Overview) => void} */
export function showOverview(overview) {
  const { chain, chain_error, nodes } = overview;
  showVerdict(...verdict(overview));
  showNodes(overview);
  markOld("nodes", false);
  markOld("chain", Boolean(chain_error ?? chain?.stale));
  if (chain) showChain(chain, nodes.length);
  else if (!chain_error) {
    const note = "this gateway has no chain";
    for (const id of ["epoch", "challenge", "sectors", "cover", "pool"]) showFigure(id, "–", note);
    update(element("recent"), make("li", { class: "note" }, `Unknown: ${note}.`));
  }
}

/** @type {(cause: string) => void} Keeps the last figures, and marks them all as old. */
export function showOutage(cause) {
  showVerdict("bad", `Out of date: ${cause}`);
  markOld("nodes", true);
  markOld("chain", true);
}
