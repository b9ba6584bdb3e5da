// Tests the dashboard of a gateway in Chromium: dashboard.js URL. Prints the ID that it stored.
// The testnet has 10 shards on 4 nodes, of which one is down.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { launch } from "./browser.js";

const url = process.argv[2];
const MARKUP = "<img src=x onerror=alert(1)>";
const browser = await launch();
const stranger = createServer((_, response) => response.end("another site")).listen(0, "127.0.0.1");
await once(stranger, "listening");
try {
  const page = await browser.newPage();
  page.setDefaultTimeout(60_000);
  const trouble = [];
  page.on("request", (request) => request.url().startsWith(url) || trouble.push(request.url()));
  page.on("pageerror", (error) => trouble.push(error.message));
  page.on("console", (message) => message.type() === "error" && trouble.push(message.text()));
  await page.goto(url);
  await page.getByText("Enough nodes to read and write").waitFor();
  const count = (selector) => page.locator(selector).count();
  assert.deepEqual([await count("#nodes tr"), await count("#nodes .bad"), await count("#map i")], [4, 1, 10]);
  assert.equal(await page.textContent("#shards"), `${10 - (await count("#map i.down"))} of 10`);
  assert.equal(await page.textContent("#epoch"), "1");
  const figures = await Promise.all(["#sectors", "#cover", "#pool"].map((selector) => page.textContent(selector)));
  assert.deepEqual(figures, ["0 registered", "0 eth", "0 eth"]);

  const dataTransfer = await page.evaluateHandle((name) => {
    const transfer = new DataTransfer();
    transfer.items.add(new File(["dropped on the dashboard"], name));
    return transfer;
  }, MARKUP);
  await page.dispatchEvent("#drop", "drop", { dataTransfer });
  const id = await page.textContent("#uploads a");
  await page.locator(`#recent a[title="${id}"]`).waitFor();
  await page.fill("#id", ` ${id} `);
  const [download] = await Promise.all([page.waitForEvent("download"), page.press("#id", "Enter")]);
  assert.equal(readFileSync(await download.path(), "utf8"), "dropped on the dashboard");
  await page.setInputFiles("#files", { name: "chosen", mimeType: "text/plain", buffer: Buffer.from("chosen") });
  await page.locator("#uploads a").nth(1).waitFor();

  const form = new FormData();
  const script = `<title>inert</title><script>document.title = "ran"; fetch("/v1/blobs", { method: "PUT" })</script>`;
  form.append(MARKUP, new Blob([script]));
  form.append("_metadata", JSON.stringify([{ identifier: MARKUP, tags: { "content-type": "text/html", [MARKUP]: MARKUP } }]));
  const quilt = await (await fetch(`${url}/v1/quilts`, { method: "PUT", body: form })).json();
  await page.fill("#id", quilt.blobStoreResult.newlyCreated.blobObject.blobId);
  await page.click("#list");
  await page.locator("#found a", { hasText: MARKUP }).waitFor();
  assert.equal(await page.textContent("#uploads li:last-child span"), MARKUP);
  assert.deepEqual([await count("img"), trouble], [0, []]);
  await page.fill("#id", "A".repeat(43));
  await page.press("#id", "Enter");
  await page.locator("#found .bad", { hasText: "is not stored on this network" }).waitFor();

  await page.goto(`${url}/v1/blobs/by-quilt-patch-id/${quilt.storedQuiltBlobs[0].quiltPatchId}`);
  assert.deepEqual([await page.title(), await page.evaluate("window.origin")], ["inert", "null"]);
  await page.goto(`http://127.0.0.1:${stranger.address().port}`);
  const statusOf = (path, method) => page.evaluate(async ([to, method]) => (await fetch(to, { method })).status, [url + path, method]);
  assert.deepEqual([await statusOf("/v1/blobs", "PUT"), await statusOf(`/v1/blobs/${id}`, "GET")], [403, 200]);
  console.log(id);
} finally {
  stranger.close();
  await browser.close();
}
