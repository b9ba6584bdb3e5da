// The chain that `hardhat node` serves to the end-to-end tests. Hardhat compiles nothing here.
//
// CHAIN_HARDFORK is the hardfork, osaka by default.
// CHAIN_BLOCK_MS is the time between blocks. With 0, blocks come only on request. By default, each transaction
// gets a block at once.
// CHAIN_TIMESTAMP is the Unix time of the first block, by default the present.

import { homedir } from "node:os";
import { join } from "node:path";
import { defineConfig } from "hardhat/config";

const { CHAIN_HARDFORK = "osaka", CHAIN_BLOCK_MS, CHAIN_TIMESTAMP } = process.env;
// The node makes and watches a folder for artifacts. Each test has a home of its own, so it goes there.
const scratch = join(homedir(), ".cache", "floe-hardhat");

export default defineConfig({
  paths: { artifacts: join(scratch, "artifacts"), cache: join(scratch, "cache") },
  networks: {
    node: {
      type: "edr-simulated",
      hardfork: CHAIN_HARDFORK,
      mining: { auto: CHAIN_BLOCK_MS === undefined, interval: Number(CHAIN_BLOCK_MS ?? 0) },
      initialDate: CHAIN_TIMESTAMP === undefined ? undefined : new Date(1000 * Number(CHAIN_TIMESTAMP)),
      // Otherwise each block adds at least a second, and the chain's clock runs ahead of the nodes' clocks.
      allowBlocksWithSameTimestamp: true,
    },
  },
});
