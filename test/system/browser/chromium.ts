import { chromium } from 'playwright-core';
import { afterAll, onTestFinished } from 'vitest';
import { requireTools, toolPath } from '../../support/harness/index.js';

/** Without these flags, Chromium calls its vendor's servers as it starts. */
const OFFLINE = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
];

/** Headless Chromium for one file's tests, or `undefined` if it is unavailable. */
export async function startChromium() {
  if (!(await requireTools('chromium'))) return undefined;
  const browser = await chromium.launch({ executablePath: toolPath('chromium'), args: OFFLINE });
  afterAll(() => browser.close());
  return {
    /** Opens a page that closes with the test. What it throws uncaught is in `uncaught`. */
    async open(url) {
      const page = await browser.newPage({ viewport: { width: 720, height: 560 } });
      onTestFinished(() => page.close());
      const uncaught = [];
      page.on('pageerror', (error) => uncaught.push(error.message));
      await page.goto(url);
      return Object.assign(page, { uncaught });
    },
  };
}
