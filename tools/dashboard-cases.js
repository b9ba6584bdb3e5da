// Tests one group of the dashboard's behaviours in Chromium: dashboard-cases.js GROUP URL FLOE.
// FLOE is the program. The testnet in $HOME has 4 shards on 4 nodes, and all are up.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createHmac } from "node:crypto";
import { mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { launch } from "./browser.js";

const [group, url, program] = process.argv.slice(2);
const browser = await launch();
const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"], timezoneId: "UTC", locale: "en-GB" });
const page = await context.newPage();
page.setDefaultTimeout(60_000);
const errors = [];
page.on("pageerror", (error) => errors.push(error.message));

const floe = (line) => JSON.parse(execFileSync(program, [...line.split(" "), "--json"], { encoding: "utf8" }));
const shown = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const choose = (...names) =>
  page.setInputFiles("#files", names.map((name) => ({ name, mimeType: "text/plain", buffer: Buffer.from(`in ${name}`) })));
const downloaded = async (action) => (await Promise.all([page.waitForEvent("download"), action()]))[0];

function store(data) {
  writeFileSync("file", data);
  return floe("store file")[0].id;
}

async function fetchId(id) {
  await page.fill("#id", id);
  await page.press("#id", "Enter");
}

/** Keeps the requests for a URL waiting, and returns what lets them go. */
async function hold(pattern) {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  await page.route(pattern, (route) => released.then(() => route.continue()).catch(() => {}));
  return release;
}

async function refreshes(count) {
  for (let seen = 0; seen < count; seen++) await page.waitForResponse("**/v1/network");
}

const groups = {
  async uploads() {
    await choose("first.txt", "zweite ö.txt");
    await page.locator("#uploads a").nth(1).waitFor();
    await page.reload();
    const item = page.locator("#uploads li", { hasText: "zweite ö.txt" });
    const id = await item.locator("a").textContent();
    await item.getByRole("button", { name: "Copy ID" }).click();
    await shown("#copied", "Copied");
    assert.equal(await page.evaluate(() => navigator.clipboard.readText()), id);
    for (const action of [() => item.locator("a").click(), () => fetchId(id), () => page.click(`#recent a[title="${id}"]`)]) {
      const file = await downloaded(action);
      assert.deepEqual([file.suggestedFilename(), readFileSync(await file.path(), "utf8")], ["zweite ö.txt", "in zweite ö.txt"]);
    }
    const [, time] = (await item.textContent()).match(/stored until (.*) \(epoch 2\)/);
    assert.ok(Math.abs(Date.parse(`${time} UTC`) / 1000 - floe("info").epoch_end) < 180, time);

    const release = await hold("**/v1/blobs?*");
    await choose("slow", "waiting");
    await shown("#uploads li", /waiting.*Waiting/);
    const [dialog] = await Promise.all([page.waitForEvent("dialog"), page.evaluate(() => void setTimeout(() => location.reload()))]);
    assert.equal(dialog.type(), "beforeunload");
    await dialog.dismiss();
    release();
    await page.locator("#uploads a").nth(3).waitFor();
    page.on("dialog", () => errors.push("it warns although nothing waits"));
    await page.reload();
    await page.locator("#uploads a").nth(3).waitFor();
  },

  /** The gateway takes tokens that are signed with the secret `hush`. */
  async mistakes() {
    const token = (secret, claims) => {
      const parts = [{ alg: "HS256" }, { jti: `${Math.random()}`, exp: Date.now() / 1000 + 600, ...claims }];
      const signed = parts.map((part) => Buffer.from(JSON.stringify(part)).toString("base64url")).join(".");
      return `${signed}.${createHmac("sha256", secret).update(signed).digest("base64url")}`;
    };
    const cases = [
      ["", "1", "needs a token"],
      ["nonsense", "1", "no JWT"],
      ["“quoted”", "1", "a character that no token has"],
      [token("other"), "1", "signature is wrong"],
      [token("hush", { exp: 1 }), "1", "has expired"],
      [token("hush", { max_epochs: 2 }), "3", "is for at most 2"],
      ...["", "0", "1.5", "366"].map((epochs) => [token("hush"), epochs, "whole number from 1 to 365"]),
      [`Bearer ${token("hush")}`, "2", "stored until"],
    ];
    for (const [number, [text, epochs, expected]] of cases.entries()) {
      await page.fill("#token", text);
      await page.fill("#epochs", epochs);
      await choose(`case-${number}.`);
      await page.locator("#uploads li", { hasText: `case-${number}.` }).filter({ hasText: expected }).waitFor();
    }
  },

  async fetching() {
    mkdirSync("dir");
    for (const name of ["a.txt", "b.txt"]) writeFileSync(`dir/${name}`, name);
    const [quilt, earlier, later] = [floe("quilt store dir").id, store("earlier"), store("later")];
    await fetchId(quilt);
    await shown("#found a", "b.txt");
    assert.equal((await downloaded(() => page.click("#found a"))).suggestedFilename(), "a.txt");

    const release = await hold(`**/v1/blobs/${earlier}`);
    await Promise.all([page.waitForRequest(`**/v1/blobs/${earlier}`), fetchId(earlier)]);
    await downloaded(() => fetchId(later));
    release();
    await refreshes(2);
    assert.deepEqual(await page.locator("#found a").allTextContents(), [later]);

    const unread = store("never read");
    floe("testnet stop 0 1 2");
    await fetchId(unread);
    await shown("#found .bad", "shards are needed");
  },

  async outages() {
    store("data");
    await shown("#verdict.good", "Enough nodes");
    const { gateway_pid } = floe("testnet status");
    process.kill(gateway_pid, "SIGSTOP");
    try {
      await shown("#verdict.bad", "the gateway does not answer");
      assert.equal(await page.locator("[data-source]:not(.old)").count(), 0);
    } finally {
      process.kill(gateway_pid, "SIGCONT");
    }
    await shown("#verdict.good", "Enough nodes");
    assert.equal(await page.locator(".old").count(), 0);

    floe("testnet stop chain");
    await shown("#verdict.bad", "the chain");
    await shown('.old[data-source="chain"] #epoch', "1");
    await page.reload();
    await shown("#nodes .warn", "Can't reach the chain");
    assert.deepEqual([await page.locator("#nodes tr").count(), await page.locator('.old[data-source="nodes"]').count()], [4, 0]);
  },

  async losses() {
    for (const data of ["one", "two"]) store(data);
    await shown("#verdict.good", "Enough nodes");
    floe("testnet stop 0");
    await shown("#verdict.warn", "one more failure would stop writes");
    floe("testnet wipe 0 1 2");
    floe("testnet start 0 1 2");
    await shown("#healing-note", "3 nodes");
    await shown("#healing", /^2 blobs$/);
    await shown("#shards-note", "1 with all their data");
    await shown("#verdict.bad", "may be lost");
  },

  async focus() {
    const first = store("first");
    await page.focus(`#recent a[title="${first}"]`);
    const second = store("second");
    await page.locator(`#recent a[title="${second}"]`).waitFor();
    assert.equal(await page.evaluate(() => document.activeElement.title), first);

    for (const [number, selector] of ["#nodes", "#epoch-note", "#used", "#recent li"].entries()) {
      const selected = await page.locator(selector).first().evaluate((part) => {
        getSelection().selectAllChildren(part);
        return getSelection().toString();
      });
      await page.locator(`#recent a[title="${store(`change ${number}`)}"]`).waitFor();
      assert.ok(selected);
      assert.equal(await page.evaluate(() => getSelection().toString()), selected);
    }
    await page.evaluate(() => getSelection().empty());
    await shown('#nodes [data-label="Blobs"]', "6");
  },

  async narrow() {
    await page.setViewportSize({ width: 390, height: 800 });
    await choose(`${"a-long-name-".repeat(9)}.txt`);
    await page.locator("#uploads a").waitFor();
    floe("testnet stop 0 1");
    await choose("fails");
    await fetchId("A".repeat(43));
    for (const part of ["#uploads", "#found", "#nodes"]) await page.locator(`${part} .bad`).first().waitFor();
    const cutOff = () =>
      page.evaluate(() =>
        [...document.querySelectorAll("body *:not(input, svg *)")]
          .filter((part) => part.getBoundingClientRect().right > 390 || part.scrollWidth > part.clientWidth + 1)
          .filter((part) => part.checkVisibility())
          .map((part) => part.outerHTML.slice(0, 80)),
      );
    assert.deepEqual(await cutOff(), []);
    assert.equal(await page.locator("#nodes tr:first-child td:visible").count(), 7);
    await shown("#owned button", "Delete");
    const heights = await page.locator("button").evaluateAll((all) => all.map((button) => button.offsetHeight));
    assert.ok(heights.length > 4 && heights.every((height) => height >= 44), `${heights}`);
    await page.getByText("HTTP API").click();
    await page.locator("#limits").waitFor();
    assert.deepEqual(await cutOff(), []);
  },

  /** The gateway takes blobs of up to 2 KiB, and allows only the header `link`. */
  async manual() {
    await page.getByText("HTTP API").click();
    await shown("#limits tr", /A blob's body.*2048 bytes/);
    await shown("#limits tr", /Attributes as headers\s*link$/);
    const upload = page.locator("section", { hasText: "PUT /v1/blobs" }).first();
    const about = (name) => upload.locator("tr", { has: page.locator(`code:text-is("${name}")`) }).textContent();
    assert.match(await about("epochs"), /integer in the query, at least 1, at most 365, default 1/);
    assert.match(await about("force"), /every upload pays for a new one anyway.*boolean in the query, default false/);
    await shown("section", /by-object-id.*that the gateway allows/);
  },
};

try {
  await page.goto(url);
  await page.getByText("Enough nodes to read and write").waitFor();
  await groups[group]();
  assert.deepEqual(errors, []);
} finally {
  await browser.close();
}
