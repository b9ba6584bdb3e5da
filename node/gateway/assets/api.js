// The gateway's routes, and the shapes of their answers.

/**
 * @typedef {object} Member
 * @property {string} peer_id
 * @property {number} shards
 * @property {string} stake
 * @property {"passed" | "failed" | "none"} last_challenge
 * @property {?RoundResult[]} rounds
 * @property {?string} error
 * @property {?number} milliseconds
 * @property {?number} blobs
 * @property {?number} backlog
 * @property {?boolean} disk_full
 * @property {?boolean} chain_reachable
 * @property {?boolean} chain_stale
 *
 * @typedef {{ epoch: number, round: number, result: "passed" | "missed" | "void", reason: ?string }} RoundResult
 *
 * @typedef {{ id: string, state: string, size: ?number, end_epoch: ?number }} Recent
 *
 * @typedef {object} Chain
 * @property {number} time
 * @property {?string} stale
 * @property {number} max_epochs
 * @property {number} epoch
 * @property {number} epoch_end
 * @property {number} epoch_seconds
 * @property {boolean} handover
 * @property {number} used
 * @property {{ state: string, start: number, next_round: ?number, passed: number }} challenge
 * @property {Insurance} insurance
 * @property {Recent[]} recent
 *
 * @typedef {object} Insurance
 * @property {number} sectors
 * @property {number} capacity
 * @property {number} stored
 * @property {string} value
 * @property {string} deposits
 * @property {number} deposit_ratio
 * @property {string} pool
 * @property {?string} owed
 *
 * @typedef {object} Overview
 * @property {boolean} publishes
 * @property {boolean} needs_token
 * @property {number} max_body
 * @property {number} max_form
 * @property {boolean} manages
 * @property {?string} site_domain
 * @property {number} read_threshold
 * @property {number} write_threshold
 * @property {number} shards_up
 * @property {number} shards_with_data
 * @property {boolean} readable
 * @property {boolean} writable
 * @property {boolean} has_spare
 * @property {number[]} owners
 * @property {Member[]} nodes
 * @property {?Chain} chain
 * @property {?string} chain_error
 */

/** @type {(url: string, options?: RequestInit) => Promise<Response>} It fails with a message for people. */
export async function ask(url, options) {
  const response = await fetch(url, { cache: "no-store", ...options }).catch(() => {
    throw new Error("the gateway does not answer");
  });
  if (response.ok) return response;
  const body = await response.json().catch(() => null);
  throw new Error(body?.error?.message ?? `the gateway answered ${response.status}`);
}

/** @type {(error: unknown) => string} */
export const messageOf = (error) => (error instanceof Error ? error.message : String(error));

/** @type {(id: string) => string} */
export const blobUrl = (id) => `v1/blobs/${encodeURIComponent(id)}`;

/** @type {(id: string) => string} */
export const patchUrl = (id) => `v1/blobs/by-quilt-patch-id/${encodeURIComponent(id)}`;

/** @type {(id: string, path: string) => string} */
export const pathUrl = (id, path) => `v1/blobs/by-quilt-id/${encodeURIComponent(id)}/${encodeURIComponent(path)}`;

/** @type {(overview: Overview, label: string) => string} Without a domain for them, sites are under localhost. */
export const siteUrl = ({ site_domain }, label) =>
  `${location.protocol}//${label}.${site_domain ?? "localhost"}${location.port && `:${location.port}`}/`;

/** @type {(chain: Chain, epoch: number) => number} The seconds until a later epoch begins, if none is late. */
export const secondsUntil = (chain, epoch) =>
  chain.epoch_end - chain.time + (epoch - chain.epoch - 1) * chain.epoch_seconds;
