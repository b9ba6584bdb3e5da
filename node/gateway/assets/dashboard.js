// The dashboard's entry point, which sets up its parts and polls the gateway.

import { ask, messageOf } from "./api.js";
import { setUpFetching } from "./fetching.js";
import { showOutage, showOverview } from "./network.js";
import { nameOf, setUpUploads, showPublisher } from "./uploads.js";
import { setUpWallet, showWallet } from "./wallet.js";

const POLL_MILLISECONDS = 2000;
/** The gateway answers `status` at once, while the overview waits for nodes that are down. */
const TIMEOUT_MILLISECONDS = { status: 3000, overview: 20_000 };

async function refresh() {
  const signal = AbortSignal.timeout(TIMEOUT_MILLISECONDS.overview);
  const overview = await (await ask("v1/network", { signal })).json();
  showPublisher(overview);
  showWallet(overview);
  showOverview(overview);
}

async function probe() {
  await ask("status", { signal: AbortSignal.timeout(TIMEOUT_MILLISECONDS.status) });
}

/** @type {(step: () => Promise<void>) => Promise<never>} */
async function poll(step) {
  for (;;) {
    if (!document.hidden) await step().catch((error) => showOutage(messageOf(error)));
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  }
}

setUpUploads();
setUpWallet(nameOf);
setUpFetching();
void poll(refresh);
void poll(probe);
