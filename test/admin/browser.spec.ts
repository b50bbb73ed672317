import { jest } from '@jest/globals';
import { PitstopAdminModule } from '../../src/admin/index.js';
import { UnrecoverableError } from '../../src/index.js';
import { platforms, serve } from './app.js';
import { describeBrowser } from './chromium.js';
import { keys, nextRefresh, page, press, region, role, see, withPage } from './page.js';

const LATER = '2100-01-01T00:00:00.000Z';

describeBrowser('the page', () => {
  withPage();

  it.each(platforms)('retries a dead message and sees it delivered, on %s', async (platform) => {
    const configure = (app) => app.setGlobalPrefix('v1');
    const server = await serve({ platform, configure, path: '/v1/pitstop' });
    await server.storeDead({ id: 'order/7', total: 12n }, 'billing', undefined, {
      headers: { tenant: 'acme' },
    });
    const hosts = new Set();
    page.on('request', (request) => hosts.add(new URL(request.url()).origin));

    await page.goto(server.url);
    await role('link', '1 dead in billing').click();
    await role('link', 'order/7').click();
    await see('Card declined', region('Last error'));
    await see(/at .*app\.ts/, region('Last error'));
    await see('"total": "12"', region('Payload'));
    await see('"tenant": "acme"', region('Headers'));
    await press('Retry');
    await see('It will wait for a worker');
    await press('Retry it');
    await see('order/7 is due, but still waits for a worker');

    const { message, ack } = await server.take('billing');
    expect(message).toEqual({ id: 'order/7', total: 12n });
    await Promise.all([server.nextEvent('acked'), ack()]);
    await nextRefresh();
    await see('This message is no longer stored');
    expect([...hosts]).toEqual([server.origin]);
  });

  it('filters by key and priority, shows limits, and says why a message waits', async () => {
    const { url, pitstop } = await serve();
    const [topic, key] = ['webhook', '<b>customer</b>'];
    const perTopic = { concurrency: 5, rate: { max: 1, per: '1h' } };
    await pitstop.storeMany(['first', 'second'].map((id) => ({ message: { id }, topic, key })));
    const listener = pitstop.listen({ topics: [topic], perTopic });
    const { value: running } = await listener[Symbol.asyncIterator]().next();
    await pitstop.store({ id: 'urgent' }, { topic, priority: 'high' });
    const rows = () => region('Messages').getByRole('rowheader');

    await page.goto(url);
    await see('1 of 5 at once 1 of 1 per 1h', region('Topics'));
    await role('link', 'second').click();
    await see('first, which is first of its key');
    await role('link', key).click();
    await role('link', 'urgent').waitFor({ state: 'detached' });
    expect(await role('searchbox', 'Key').inputValue()).toBe(key);
    await role('searchbox', 'Key').fill('');
    await role('combobox', 'Priority').selectOption('high');
    await role('link', 'second').waitFor({ state: 'detached' });
    await role('link', 'urgent').click();
    await see('a limit of its topic');
    expect(await rows().allTextContents()).toEqual(['urgent']);
    await running.ack();
  });

  it('describes a rule and a window in words, and pauses and resumes one message', async () => {
    const { url, pitstop } = await serve();
    await pitstop.store(
      { id: 'rule' },
      { rrule: 'FREQ=MONTHLY;BYDAY=2TU', start: LATER, jitter: '10m' },
    );
    const window = { from: '9am', to: '8pm', days: 'weekdays' };
    await pitstop.store({ id: 'quiet' }, { at: LATER, window, timeZone: 'Europe/Paris' });

    await page.goto(`${url}#id=rule`);
    await see('Every month, on the 2nd Tuesday, at 00:00', region('Schedule'));
    await see('up to 10m later');
    await press('Close');
    await role('link', 'quiet').click();
    await see('09:00 to 20:00, mon-fri (Europe/Paris)');
    const dialog = page.getByRole('dialog');
    await press('Pause', dialog);
    await dialog.getByText('paused', { exact: true }).waitFor();
    expect((await pitstop.get('quiet')).paused).toBe(true);
    await press('Resume', dialog);
    await see('Resumed quiet.');
    expect((await pitstop.get('quiet')).paused).toBeUndefined();
  });

  it('shows markup as text', async () => {
    const { url, storeDead } = await serve();
    const markup = (name) => `<img src=x onerror=alert(1) class=${name}>`;
    const message = { id: markup('id'), [markup('key')]: markup('value') };
    await storeDead(message, markup('topic'), new UnrecoverableError(markup('error')));

    await page.goto(`${url}/`);
    await see(markup('topic'), region('Topics'));
    await role('link', markup('id')).click();
    for (const name of ['id', 'topic', 'key', 'value', 'error']) {
      await see(markup(name), page.getByRole('dialog'));
    }

    expect(await page.locator('img[src=x]').count()).toBe(0);
  });

  it('pauses a topic and retries its dead, and shows each at once', async () => {
    const { url, pitstop, storeDead } = await serve();
    for (const id of ['a', 'b']) await storeDead({ id }, 'email');
    await page.goto(url);
    await press('Live');

    await role('switch', 'Pause email').click();
    await page.getByRole('switch', { checked: true }).waitFor();
    await press('Retry all dead in email');
    await press('Retry all');
    await role('link', '2 scheduled in email').waitFor();

    expect((await pitstop.stats()).topics).toMatchObject([{ paused: true, dead: 0 }]);
  });

  it('counts again when asked, to show what another process has changed', async () => {
    const { url, pitstop } = await serve();
    await page.goto(url);
    await press('Live');
    await see('No topics yet');

    await pitstop.pause('email');
    await press('Refresh');

    await page.getByRole('switch', { checked: true }).waitFor();
  });

  it('deletes only after a confirmation, by keyboard alone', async () => {
    const { url, pitstop } = await serve();
    for (const id of ['..', 'other']) await pitstop.store({ id }, LATER);
    await page.goto(url);
    await role('link', 'other').waitFor();

    await keys('/', '.');
    await role('link', 'other').waitFor({ state: 'detached' });
    await keys('Tab', 'Enter');
    await region('Payload').waitFor();
    await keys('Escape');
    await page.getByRole('dialog').waitFor({ state: 'detached' });
    await keys('Enter');
    await region('Payload').waitFor();
    await keys('Tab', 'Tab', 'Tab', 'Tab', 'Enter');
    await see('Delete this message?');
    await keys('Enter');
    await role('dialog', 'Delete this message?').waitFor({ state: 'detached' });
    expect(await pitstop.get('..')).not.toBeNull();

    await keys('Enter');
    await see('Delete this message?');
    await keys('Tab', 'Enter');
    await see('No messages match');
    expect(await pitstop.get('..')).toBeNull();
  });

  it('handles a key that follows Escape before the browser reports the dialog closed', async () => {
    const { url, pitstop } = await serve();
    await pitstop.store({ id: 'a' }, LATER);
    await page.goto(url);
    // The `close` event comes a frame late. Delaying it makes the next key always come first.
    await page.evaluate(`addEventListener('close', (event) => event.stopPropagation(), true)`);
    const open = () => page.locator('dialog[open]').count();

    await role('link', 'a').press('Enter');
    await role('button', 'Delete').press('Enter');
    await see('Delete this message?');
    await keys('Escape');
    expect(await open()).toBe(1);
    await keys('Enter');
    expect(await open()).toBe(2);

    await keys('Escape', 'Escape');
    expect(await open()).toBe(0);
    await keys('Enter');
    expect(await open()).toBe(1);
  });

  it("describes a schedule, and reads and shows times in the reader's zone or UTC", async () => {
    const { url, pitstop } = await serve();
    await pitstop.store({ id: 'digest' }, { cron: '0 9 * * 1-5', start: LATER });
    const rescheduleTo = async (text) => {
      await press('Reschedule');
      await page.getByLabel('Next occurrence').fill(text);
      await press('Save');
      await page.locator('form').waitFor({ state: 'detached' });
      return (await pitstop.get('digest')).dueAt.toISOString();
    };

    await page.goto(`${url}#id=digest`);
    await see('At 09:00, Monday through Friday');
    const times = await region('Schedule').getByRole('listitem').allInnerTexts();
    expect(times.map((time) => time.slice(0, 20))).toEqual(
      [1, 4, 5, 6, 7].map((day) => `${day} Jan 2100, 18:00:00`),
    );
    expect(await rescheduleTo('2100-02-01T09:00')).toBe('2100-02-01T00:00:00.000Z');

    await press('Close');
    await press('UTC');
    await see('1 Feb 2100, 00:00:00');
    await role('link', 'digest').click();
    expect(await rescheduleTo('2100-03-01T09:00')).toBe('2100-03-01T09:00:00.000Z');
  });

  it("keeps the reader's page, scroll and focus while it refreshes", async () => {
    const { url, pitstop } = await serve();
    const ids = Array.from({ length: 60 }, (_, index) => `m${100 + index}`);
    await pitstop.storeMany(ids.map((id) => ({ message: { id }, at: LATER })));
    await page.goto(url);
    await press('Next');
    await role('link', 'm140').focus();
    const place = () => page.evaluate('[scrollY, document.activeElement.textContent]');
    const before = await place();

    await pitstop.store({ id: 'm141', text: 'changed' }, LATER);
    await nextRefresh();
    await see('text: "changed"');

    expect(before).toEqual([expect.any(Number), 'm140']);
    expect(before[0]).toBeGreaterThan(0);
    expect(await place()).toEqual(before);
    await press('Previous');
    await role('link', 'm100').waitFor();
  });

  it('leads from a dead occurrence to its schedule, and back', async () => {
    const { url, storeDead } = await serve();
    await storeDead({ id: 'digest' }, 'email', undefined, { every: '1 day', start: Date.now() });

    await page.goto(`${url}#state=dead`);
    await region('Messages').getByRole('link').click();
    await role('link', 'digest', page.getByRole('dialog')).click();
    await see('Every day', role('dialog', 'Message digest'));
    await page.goBack();

    await see('Card declined', region('Last error'));
  });

  it('charts what falls due', async () => {
    const { url, pitstop } = await serve();
    await pitstop.storeMany(['3h', '9h', '9h'].map((delay) => ({ message: {}, in: delay })));

    await page.goto(url);
    await see('Nothing falls due in the next hour');
    await press('Day');
    await see('3 messages');

    expect(await region('Falling due').innerText()).toMatch(/Peak: 2 at \d\d:\d\d – \d\d:\d\d/);
  });

  it('says when it is empty, and keeps its data during an outage', async () => {
    const { url, pitstop, storage } = await serve();
    await page.goto(url);
    await see('No topics yet');
    await see('No messages are stored');
    await pitstop.store({ id: 'kept' }, LATER);
    await nextRefresh();
    await role('link', 'kept').waitFor();

    const outage = jest.spyOn(storage, 'list').mockRejectedValue(new Error('disk is gone'));
    await nextRefresh();
    await see('Cannot update the messages.');
    expect(await role('link', 'kept').isVisible()).toBe(true);

    outage.mockRestore();
    await nextRefresh();
    await page.getByRole('alert').first().waitFor({ state: 'detached' });
  });

  it('offers no change when read-only, and fits a phone', async () => {
    const admin = PitstopAdminModule.forRoot({ allowAnonymous: true, readOnly: true });
    const { url, storeDead } = await serve({ admin });
    const id = 'x'.repeat(512);
    await storeDead({ id }, 'y'.repeat(100));
    await page.setViewportSize({ width: 360, height: 740 });

    await page.goto(url);
    await see('Read-only');
    await role('link', id).click();
    expect(await page.getByRole('switch').count()).toBe(0);
    await region('Payload').waitFor();

    expect(await page.getByRole('button', { name: /Retry\b|Reschedule|Delete/ }).count()).toBe(0);
    const overflow = `[...document.querySelectorAll('html, dialog')].map((e) => e.scrollWidth > e.clientWidth)`;
    expect(await page.evaluate(overflow)).toEqual([false, false]);
  });
});
