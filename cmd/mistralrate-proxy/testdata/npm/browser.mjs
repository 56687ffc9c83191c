// Drives Chromium for a Go test. Each line of input is a command, and gets one line of JSON:
//   goto URL    eval EXPRESSION    wait EXPRESSION    width PIXELS    shot FILE    seen
// Usage: node browser.mjs CHROMIUM
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

const browser = await chromium.launch({
  executablePath: process.argv[2],
  args: ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
});
const page = await browser.newPage({ viewport: { width: 1120, height: 600 } });
page.setDefaultTimeout(60_000);
const requests = new Set(), errors = [];
page.on("request", (request) => requests.add(request.url()));
page.on("pageerror", (error) => errors.push(error.message));
page.on("console", (message) => message.type() === "error" && errors.push(message.text()));

const commands = {
  goto: async (url) => void (await page.goto(url)),
  eval: (expression) => page.evaluate(expression),
  async wait(expression) {
    for (const deadline = Date.now() + 60_000; !(await page.evaluate(expression)); await page.waitForTimeout(50)) {
      if (Date.now() > deadline) throw new Error(`the page still shows: ${await page.innerText("body")}`);
    }
  },
  width: (pixels) => page.setViewportSize({ width: Number(pixels), height: 600 }),
  shot: async (path) => void (await page.screenshot({ path, fullPage: true })),
  seen: async () => ({ requests: [...requests], errors }),
};
for await (const line of createInterface({ input: process.stdin })) {
  const [, name, argument] = line.match(/^(\w+) ?(.*)/);
  console.log(JSON.stringify(await commands[name](argument).then((value) => ({ value }), (error) => ({ error: error.message }))));
}
await browser.close();
