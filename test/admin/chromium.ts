import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];
const MISSING =
  'no Chromium was found. Install it, or set PITSTOP_CHROMIUM to a Chromium or Chrome executable.';

const executablePath =
  process.env.PITSTOP_CHROMIUM ||
  (process.env.PATH ?? '')
    .split(delimiter)
    .flatMap((folder) => NAMES.map((name) => join(folder, name)))
    .find((path) => existsSync(path));

/** `describe`, if there is a browser. With none, it skips and says so; in CI it fails. */
export function describeBrowser(name, body) {
  if (executablePath) return describe(name, body);
  if (process.env.CI === 'true') throw new Error(`The browser tests cannot run: ${MISSING}`);
  process.stderr.write(`\nThe browser tests are skipped: ${MISSING}\n`);
  describe.skip(name, body);
}

export function launchBrowser() {
  return chromium.launch({
    executablePath,
    args: [
      '--disable-gpu',
      '--disable-quic',
      '--no-first-run',
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
    ],
  });
}
