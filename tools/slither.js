// Runs Slither on the contracts, and fails on any finding of low severity or above. Arguments go to Slither.
// A finding that is no fault gets a `slither-disable-next-line` comment in the contract, below the reason.

import { spawnSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, relative } from "node:path";
import { fileURLToPath } from "node:url";
import { VERSION, analyse, locate } from "./compiler.js";
import { fail } from "./output.js";

/** The detectors whose whole kind of finding is by design. */
const EXCLUDED = [
  // Epochs, rounds and the delay of a proposal are all defined in block time.
  "timestamp",
  // An implementation and its extension share their storage. Slither looks at each alone, and so reports every
  // variable that one of them reads and only the other writes.
  "uninitialized-state",
];
/** The number by which Slither knows a project that is compiled with plain solc. */
const SOLC_PLATFORM = 1;

const root = fileURLToPath(new URL("..", import.meta.url));

/**
 * The contracts in the export format of crytic-compile, which Slither reads in place of running a native solc.
 * Its detectors work on syntax trees, so the bytecode is left empty.
 */
function exported() {
  const { sources, contracts } = analyse();
  const noCode = { bin: "", "bin-runtime": "", srcmap: "", "srcmap-runtime": "", libraries: {} };
  const units = Object.entries(sources).map(([file, { ast }]) => {
    const described = Object.entries(contracts[file] ?? {}).map(([name, { abi }]) => [
      name,
      { abi, ...noCode, is_dependency: file.startsWith("@") },
    ]);
    return [file, { ast, contracts: Object.fromEntries(described) }];
  });
  const filenames = Object.keys(sources).map((used) => {
    const absolute = fileURLToPath(locate(used));
    return { absolute, used, short: used, relative: relative(root, absolute) };
  });
  const compiler = { compiler: "solc", version: VERSION, optimized: true };
  const floe = { compiler, filenames, source_units: Object.fromEntries(units) };
  return { crytic_version: "0.0.2", type: SOLC_PLATFORM, working_dir: root, compilation_units: { floe } };
}

const project = JSON.stringify(exported());
const folder = mkdtempSync(join(tmpdir(), "floe-slither-"));
// Slither recognises the format by the end of the file's name.
const target = join(folder, "floe_export.json");
writeFileSync(target, project);
const options = [
  // Without this, Slither passes over a function that it cannot translate.
  "--disallow-partial",
  ...["--fail-low", "--exclude-informational", "--exclude-optimization", "--exclude-dependencies"],
  ...["--warn-unused-ignores", "--exclude", EXCLUDED.join(","), ...process.argv.slice(2)],
];
const slither = spawnSync(join(root, "tools/.venv/bin/slither"), [target, ...options], { cwd: root, stdio: "inherit" });
rmSync(folder, { recursive: true });
if (slither.error) fail(`Slither did not start (${slither.error.message}). Install tools/requirements.txt in tools/.venv.`);
if (slither.status !== 0) fail("Slither failed. Fix each finding, or say in the contract why it is no fault.");
