import { launchBrowser } from './chromium.js';

export let page;

/** Gives each test of a suite a page of its own, on a clock that the test moves. */
export function withPage() {
  let browser, faults;
  beforeAll(async () => {
    browser = await launchBrowser();
  });
  afterAll(() => browser?.close());

  beforeEach(async () => {
    page = await browser.newPage({ locale: 'en-GB', timezoneId: 'Asia/Tokyo' });
    faults = [];
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (line) => /Content Security/.test(line.text()) && faults.push(line.text()));
    await page.clock.install();
  });
  afterEach(async () => {
    await page.close();
    expect(faults).toEqual([]);
  });
}

export const role = (kind, name, within = page) => within.getByRole(kind, { name, exact: true });
export const press = (name, within = page) => role('button', name, within).click();
export const see = (text, within = page) => within.getByText(text).first().waitFor();
export const region = (name) => role('region', name);
export const keys = async (...names) => {
  for (const name of names) await page.keyboard.press(name);
};
export const nextRefresh = () => page.clock.fastForward(3_000);
