// Starts Chromium for the dashboard's tests, with no way out of this machine.

import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

/** @type {() => Promise<import("playwright-core").Browser>} */
export function launch() {
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const args = ["--disable-gpu", "--disable-quic", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, EXCLUDE *.localhost"];
  return chromium.launch({ executablePath, args });
}
