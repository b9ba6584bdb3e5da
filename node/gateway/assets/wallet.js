// The files and sites of the gateway's wallet, with buttons to extend and delete them.

/** @import { Overview } from "./api.js" */
import { ask, messageOf, secondsUntil, siteUrl } from "./api.js";
import { element, input, make, update } from "./dom.js";
import { counted, dateAndTime, size } from "./format.js";

/**
 * @typedef {{ id: string, kind: string, size: ?number, end_epoch: number, permanent: boolean, certified: boolean }} Owned
 * @typedef {{ name: string, label: string, id: string, versions: { version: ?number, id: string }[] }} Site
 * @typedef {{ address: string, objects: Owned[], sites: Site[] }} Wallet
 */

const MAX_SHOWN = 200;

/** @type {?Overview} */
let overview = null;
/** @type {?Wallet} */
let wallet = null;
/** What the chain looked like when the list was last asked for. */
let listedAt = "";
/** One listing runs at a time. If another is asked for meanwhile, it follows. */
const listing = { isRunning: false, isDue: false };
/** @type {(id: string) => string} */
let nameOf = (id) => id;

/** @type {() => Headers} The header with the token that the user has pasted. It fails for one that can't be a token. */
export function authorization() {
  const token = input("token").value.trim().replace(/^bearer\s+/i, "");
  if (overview?.needs_token && !token) throw new Error("this gateway needs a token; paste one above");
  if (!/^[\w.=-]*$/.test(token)) throw new Error("the token has a character that no token has; copy it again");
  return new Headers(token ? { authorization: `Bearer ${token}` } : {});
}

/** @type {(text: string, kind: string) => void} */
function say(text, kind) {
  element("wallet-note").className = kind;
  element("wallet-note").textContent = text;
}

/** @type {(object: Owned) => (Node | string)[]} */
function titleOf({ id }) {
  const sites = (wallet?.sites ?? []).flatMap((site) => {
    const version = site.versions.find((version) => version.id === id);
    if (!version || !overview) return [];
    if (site.id !== id) return [`${site.name}, version ${version.version} `];
    return [make("a", { href: siteUrl(overview, site.label), target: "_blank", rel: "noopener" }, site.name), " "];
  });
  return sites.length || nameOf(id) === id ? sites : [nameOf(id)];
}

/** @type {(object: Owned) => HTMLElement} */
function item(object) {
  const { id, kind, end_epoch, permanent, certified } = object;
  // Minutes are all that is shown, and the text must not change from one poll to the next.
  const end = overview?.chain ? 1000 * (overview.chain.time + secondsUntil(overview.chain, end_epoch)) : null;
  const term = certified ? `expires ${end ? dateAndTime(end) : ""} (epoch ${end_epoch})` : "unfinished";
  const facts = [kind, object.size === null ? null : size(object.size), permanent ? "permanent" : null, term];
  /** @type {(action: string, text: string) => HTMLElement} */
  const button = (action, text) => make("button", { type: "button", class: "quiet", "data-action": action, "data-id": id }, text);
  const buttons = [...(certified ? [button("extend", "Extend")] : []), ...(permanent ? [] : [button("delete", "Delete")])];
  return make(
    "li",
    { "data-key": id },
    make("span", {}, ...titleOf(object)),
    make("span", { class: "note" }, facts.filter(Boolean).join(", ")),
    make("div", { class: "row" }, make("code", {}, id), ...buttons),
  );
}

function draw() {
  const objects = wallet?.objects ?? [];
  const served = new Set(wallet?.sites.map((site) => site.id));
  const shown = [...objects.filter(({ id }) => served.has(id)), ...objects.filter(({ id }) => !served.has(id))].slice(0, MAX_SHOWN);
  const more = objects.length > shown.length ? `; the newest ${MAX_SHOWN} are shown` : "";
  update(element("wallet-count"), wallet ? `${counted(objects.length, "object")}, ${counted(wallet.sites.length, "site")}${more}` : "");
  update(element("owned"), ...shown.map(item));
}

export async function refreshWallet() {
  listing.isDue = overview?.manages ?? false;
  if (listing.isRunning) return;
  for (listing.isRunning = true; listing.isDue; draw()) {
    listing.isDue = false;
    try {
      wallet = await (await ask("v1/wallet", { headers: authorization() })).json();
      if (element("wallet-note").className === "warn") say("", "note");
    } catch (error) {
      say(`The list is not current: ${messageOf(error)}`, "warn");
    }
  }
  listing.isRunning = false;
}

/** @type {(latest: Overview) => void} */
export function showWallet(latest) {
  overview = latest;
  element("wallet").hidden = !latest.publishes;
  element("site-row").hidden = !latest.manages;
  if (!latest.manages) say("The gateway lists, extends and deletes these only with --allow-managing.", "note");
  // Listing reads the whole wallet, so it is repeated only when something on the chain has changed.
  const now = JSON.stringify([latest.chain?.epoch, latest.chain?.recent]);
  if (now !== listedAt && latest.chain) void refreshWallet();
  listedAt = now;
  draw();
}

/** @type {(event: Event) => Promise<void>} */
async function act({ target }) {
  if (!(target instanceof HTMLButtonElement && target.dataset.id) || target.ariaBusy) return;
  const { id, action } = target.dataset;
  const site = wallet?.sites.find((site) => site.id === id);
  const what = site ? `the site ${site.name}` : nameOf(id);
  if (action === "delete" && !confirm(`Delete ${what}? The nodes then drop it.`)) return;
  const url = `v1/wallet/${encodeURIComponent(id)}`;
  target.ariaBusy = "true";
  say(action === "delete" ? "Deleting…" : "Extending…", "note");
  try {
    const options = { method: action === "delete" ? "DELETE" : "POST", headers: authorization() };
    const answer = await (await ask(action === "delete" ? url : `${url}/extend?epochs=${input("epochs").valueAsNumber}`, options)).json();
    say(action === "delete" ? `Deleted ${what}.` : `Extended ${what} until epoch ${answer.end_epoch}.`, "good");
  } catch (error) {
    say(messageOf(error), "bad");
  }
  // What has the focus is not redrawn.
  target.ariaBusy = null;
  target.blur();
  await refreshWallet();
}

/** @type {(names: (id: string) => string) => void} */
export function setUpWallet(names) {
  nameOf = names;
  element("owned").addEventListener("click", act);
  input("token").addEventListener("change", refreshWallet);
}
