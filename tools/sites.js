// Tests sites and the dashboard's wallet in Chromium: sites.js URL FLOE.
// FLOE is the program. The testnet in $HOME is new, and the working folder is empty.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { build } from "vite";
import { launch } from "./browser.js";

const [url, program] = process.argv.slice(2);
const floe = (line) => JSON.parse(execFileSync(program, [...line.split(" "), "--json"], { encoding: "utf8" }));

function write(files) {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(path, text);
  }
}

/** Builds an app with a stylesheet and a module that is loaded later, with Vite's defaults, and publishes it. */
async function publishApp(word) {
  write({
    "app/index.html": '<!doctype html><h1></h1><script type="module" src="/main.js"></script>',
    "app/main.js": 'import "./style.css"; import("./late.js").then(({ word }) => (document.querySelector("h1").textContent = word + location.pathname));',
    "app/late.js": `export const word = "${word}";`,
    "app/style.css": "h1 { color: rgb(1, 2, 3) }",
  });
  await build({ root: "app", logLevel: "error" });
  return floe("site publish app/dist --name app").url;
}

const browser = await launch();
try {
  const context = await browser.newContext();
  const [dashboard, page] = [await context.newPage(), await context.newPage()];
  context.setDefaultTimeout(60_000);
  const heading = (text) => page.locator("h1", { hasText: text }).waitFor();
  const site = await publishApp("größer");
  await page.goto(`${site}users/j.doe`);
  await heading("größer/users/j.doe");
  assert.equal(await page.locator("h1").evaluate((h1) => h1.ownerDocument.defaultView.getComputedStyle(h1).color), "rgb(1, 2, 3)");
  await page.goto(site);
  await publishApp("second");
  await page.goto(site);
  await heading("second/");

  // A site keeps its own storage, and reaches neither the dashboard's nor the wallet, under any of the gateway's names.
  const [{ id }] = floe("site list");
  for (const gateway of [url, url.replace("127.0.0.1", "localhost")]) {
    await dashboard.goto(gateway);
    await dashboard.evaluate('localStorage.setItem("dashboard", "private")');
    const requests = [["PUT", "v1/blobs"], ["POST", `v1/wallet/${id}/extend`], ["DELETE", `v1/wallet/${id}`], ["GET", "v1/wallet"]];
    const send = (base) => page.evaluate(([base, all]) => Promise.all(all.map(async ([method, path]) => (await fetch(base + path, { method })).status)), [base, requests]);
    assert.deepEqual(await send(`${gateway}/`), [403, 403, 403, 403]);
    assert.deepEqual((await send("/")).slice(0, 3), [405, 405, 405]);
    // These need no preflight, and the second hides its origin.
    for (const referrerPolicy of ["origin", "no-referrer"]) {
      await page.evaluate(([to, referrerPolicy]) => fetch(to, { method: "POST", mode: "no-cors", referrerPolicy }).then(() => {}), [`${gateway}/v1/wallet/${id}/extend`, referrerPolicy]);
    }
    const [opened] = await Promise.all([context.waitForEvent("page"), page.evaluate(`void (window.other = open("${gateway}"))`)]);
    await opened.waitForLoadState();
    await assert.rejects(page.evaluate('try { document.domain = "localhost" } catch {}; other.localStorage.length'), /SecurityError/);
    await opened.close();
  }
  assert.deepEqual(await page.evaluate('localStorage.setItem("site", "own"); Object.keys(localStorage)'), ["site"]);
  assert.equal(floe("site list")[0].end_epoch, 2);

  // The dashboard publishes a folder, and extends and deletes it.
  write({ "pages/index.html": "<h1>from the dashboard</h1>", "pages/deep/a.txt": "a", "pages/.env": "hidden" });
  await dashboard.bringToFront();
  await dashboard.goto(url);
  await dashboard.locator("#owned li", { hasText: "app, version 1" }).waitFor();
  await dashboard.fill("#site", "pages");
  await dashboard.setInputFiles("#folder", resolve("pages"));
  const row = dashboard.locator("#owned li", { has: dashboard.getByRole("link", { name: "pages" }) });
  await page.goto(await row.getByRole("link").getAttribute("href"));
  await heading("from the dashboard");
  assert.deepEqual(await page.evaluate("Object.keys(localStorage)"), []);
  const stored = floe("site list")[1];
  assert.deepEqual(floe(`ls ${stored.id} --recursive`).map(({ path }) => path), ["deep", "deep/a.txt", "index.html"]);
  await dashboard.fill("#epochs", "3");
  await row.getByRole("button", { name: "Extend" }).click();
  await row.getByText("(epoch 5)").waitFor();
  await dashboard.fill("#id", stored.id);
  await dashboard.click("#list");
  await dashboard.locator("#found a", { hasText: "deep/a.txt" }).waitFor();

  dashboard.once("dialog", (dialog) => dialog.dismiss());
  await row.getByRole("button", { name: "Delete" }).click();
  assert.equal(floe("site list")[1].end_epoch, 5);
  dashboard.once("dialog", (dialog) => dialog.accept());
  await row.getByRole("button", { name: "Delete" }).click();
  await dashboard.getByText("Deleted the site pages.").waitFor();
  await row.waitFor({ state: "detached" });
  assert.equal((await page.reload()).status(), 404);
} finally {
  await browser.close();
}
