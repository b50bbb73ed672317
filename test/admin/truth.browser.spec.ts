// Each kind of thing that the page must get right, once. truth.spec.ts has the variations.
import { UnauthorizedException } from '@nestjs/common';
import { PitstopAdminModule } from '../../src/admin/index.js';
import { SnoozeError } from '../../src/index.js';
import { stepsHandler } from '../features/support.js';
import { batchHandler, each, handler, holding, next, times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { serve } from './app.js';
import { describeBrowser } from './chromium.js';
import { keys, nextRefresh, page, press, region, role, see, withPage } from './page.js';
import { putFailed, status, strand, untilRetriesAreCounted } from './trouble.js';

const eventsOf = ({ app }) => app.get(Symbol.for('pitstop:runtime')).events;
const topOf = async (locator) => (await locator.boundingBox()).y;

describeBrowser('the page on a bad night', () => {
  withPage();

  for (const backend of backends.filter(({ name }) => ['mongo', 'postgres'].includes(name))) {
    backend.describe(`on ${backend.name}`, () => {
      it("gives back a gone worker's messages, and retries one group of the dead", async () => {
        const server = await serve({ storage: (await backend.create())() });
        await strand(server, 'billing', 10);
        await putFailed(server, 'hook', [status(401), status(504), status(504)]);
        await putFailed(server, 'sms', ['No signal'], { visibleAt: Date.now() + 60_000 });
        await untilRetriesAreCounted(server);

        await page.goto(server.url);
        await see(/x2k4q is gone.* 10 running .* come again in 1\dm/, region('Attention'));
        await see('1 message of sms failed, and will be tried again.', region('Attention'));
        await see(`Latest: ${status(504)}`, region('Attention'));
        await see('10 on a worker that is gone', region('Totals'));
        await see('3 topics', region('Topics'));
        const error = region('Messages').getByRole('cell', { name: status(401) });
        expect(await error.evaluate((td) => td.scrollWidth - td.clientWidth)).toBe(0);
        await page.getByRole('button', { name: /^Give back now/ }).click();
        await press('Give them back');
        await role('link', '10 scheduled in billing').waitFor();

        await role('link', 'Dead').click();
        await role('searchbox', 'Error contains').fill('504');
        await role('link', 'hook:0').waitFor({ state: 'detached' });
        await press(`Retry ${status(504)}`);
        await press('Retry 2');
        await see('Retrying 2 messages.');
        const { items } = await server.pitstop.list({ state: 'dead' });
        expect(items.map(({ id }) => id)).toEqual(['hook:0']);
      });
    });
  }

  it('says what an action will do, and does no more', async () => {
    const server = await serve({
      providers: [
        stepsHandler(({ waitFor }) => waitFor('paid', { timeout: '1h' })),
        handler('sms', () => {}, { perTopic: { rate: { max: 1, per: '1h' } } }),
        batchHandler('digest', () => {}, { size: 2, wait: '1h' }),
      ],
    });
    const { url, pitstop } = server;
    await Promise.all([server.nextEvent('snoozed'), pitstop.store({ id: 'a' }, { topic: 'flow' })]);
    await pitstop.pause('flow');
    await Promise.all([server.nextEvent('acked'), pitstop.store({}, { topic: 'sms' })]);
    await putFailed(server, 'code', ['No'], { dueAt: 1, format: 3, terms: { expiresAfter: 1 } });
    await putFailed(server, 'hook', ['No', 'No', 'No']);

    await page.goto(`${url}#id=a`);
    await press('Run now');
    await see(/Its wait “paid” times out .* will not start yet.* a resume, as its topic is paused/);
    await keys('Escape');
    await press('Reschedule');
    await page.getByLabel('New time').fill('2020-01-01T00:00');
    await press('Save');
    await see('That time has passed');
    await keys('Escape');
    await page.getByLabel('Its value').fill('9007199254740993');
    await keys('Enter', 'Enter');
    await see('No wait has taken it yet.');
    await page.getByLabel('Its value').press('Enter');
    expect(
      await region('Steps')
        .locator('li')
        .last()
        .evaluate((li) => getComputedStyle(li).position),
    ).toBe('relative');

    for (const [id, reason, words] of [
      ['sms', 'limit', 'a limit of its topic'],
      ['digest', 'batch', 'its batch to fill'],
    ]) {
      await pitstop.store({ id }, { topic: id, in: '1h' });
      await page.goto(`${url}#id=${id}`);
      await press('Run now', role('dialog', `Message ${id}`));
      await see(`${id} will be due, but it will not start yet. It will still wait for ${words}`);
      await press('Run now', page.getByRole('dialog').filter({ hasText: 'Run this message now?' }));
      await see(`${id} is due, but still waits for ${words}`);
      expect((await pitstop.get(id)).blockedBy).toEqual({ reason });
    }

    await page.goto(`${url}#id=code:0`);
    await press('Retry');
    await see('code:0 would have expired');
    await keys('Escape');
    await press('Retry all dead in code');
    await putFailed(server, 'code', ['No'], { prefix: 'a', diedAt: Date.now() + 1_000 });
    await press('Retry all');
    await see('No message was retried. 1 expired message stays dead.');

    await page.goto(`${url}#view=dead&topic=hook`);
    await role('checkbox', 'Select this page').check();
    await putFailed(
      server,
      'hook',
      times(24, () => 'No'),
      { prefix: 'new', diedAt: Date.now() },
    );
    await nextRefresh();
    await role('link', 'new:23').waitFor();
    await press('Delete selected');
    await press('Delete 1');
    await see('Deleted 1 message.');
    await press('Delete No');
    await see('Delete 26 dead messages?');
    await putFailed(server, 'hook', ['No'], { prefix: 'uncounted', diedAt: 1_000 });
    await press('Delete 26');
    await see('Deleted 26 messages.');
    expect((await pitstop.list({ topic: 'hook' })).items).toMatchObject([{ id: 'uncounted:0' }]);
    const notices = (await pitstop.get('a')).timeline.filter(({ kind }) => kind === 'notice');
    expect(notices).toMatchObject([{ value: 9007199254740993n }]);
  });

  it('keeps the page and the zone in a reload, finds an exact id, and opens any attempt', async () => {
    const flaky = (_, { id, attempt }) => {
      if (id === 'reminder:42' && attempt < 13) throw new Error(`Try ${attempt}.`);
    };
    const server = await serve({
      providers: [handler('reminder', flaky, { retry: { delays: [2], attempts: 20 } })],
      options: { keepHistory: '1 day' },
    });
    const { url, pitstop } = server;
    const ids = ['reminder:42', 'reminder:420'];
    const acked = each(eventsOf(server), 'acked', ids);
    await pitstop.storeMany(ids.map((id) => ({ id, topic: 'reminder', message: {} })));
    await pitstop.storeMany(times(60, (n) => ({ id: `m${100 + n}`, message: {}, in: '1h' })));
    await pitstop.store({ id: 'nightly' }, { topic: 'nobody', cron: '*/45 * * * *' });
    await acked;

    await page.setViewportSize({ width: 1280, height: 500 });
    await page.goto(url);
    await press('UTC');
    await press('Next');
    await role('link', 'm125').waitFor();
    await press('Next');
    await page.goBack();
    await page.reload();
    await role('link', 'm125').waitFor();
    await see('Nothing needs attention');
    expect(await role('button', 'UTC').getAttribute('aria-pressed')).toBe('true');

    const shared = page.url();
    await page.goto('about:blank');
    await page.goto(shared);
    await role('link', 'm125').waitFor();
    await page.waitForFunction('scrollY > 0');
    expect(await topOf(region('Messages'))).toBeLessThan(350);
    await role('searchbox', 'Id begins with').fill('reminder:42');
    await see('exactly this id');
    expect(page.url()).not.toContain('Page');
    expect(await region('History').getByRole('rowheader').count()).toBe(13);
    await role('link', 'reminder:42').last().click();
    await see('This message was delivered');
    await see('Try 1.', region('Attempts'));
    await role('link', 'Start from the newest').click();
    await press('Older');
    await press('Newer');
    await keys('Escape');
    await role('link', 'Show every id that begins with it').click();
    await role('link', 'reminder:420').waitFor();

    await role('link', 'Schedules').click();
    await see(/At 0 and 45 minutes past the hour.*no worker/, region('Schedules'));
  });

  it('names a refused token, forgets its data, and offers a reader no change', async () => {
    let valid = 'first';
    const canActivate = (context) => {
      const { authorization } = context.switchToHttp().getRequest().headers;
      if (authorization === 'Bearer first' && valid !== 'first') throw new UnauthorizedException();
      return authorization === `Bearer ${valid}`;
    };
    const options = { guards: [{ canActivate }], publicPage: true, readOnly: true };
    const server = await serve({ admin: PitstopAdminModule.forRoot(options) });
    await strand(server, 'billing', 1, `${'billing-deployment-'.repeat(3)}x2k4q`);
    await putFailed(server, 'hook', ['No']);
    const use = async (token) => {
      await page.getByLabel('Bearer token').fill(token);
      await press('Use');
    };
    // The page must know that it is read-only even if the counts never come.
    await page.route(/api\/stats/, () => {});

    await page.goto(`${server.url}#view=dead`);
    await use('wrong');
    await see('The token is wrong or has expired', role('dialog', 'Access'));
    await use('first');
    await role('link', 'hook:0').waitFor();
    const changes = page.getByRole('button', { name: /^(Retry|Delete|Give|Override|Pause)\b/ });
    expect(await changes.count()).toBe(0);

    valid = 'second';
    await nextRefresh();
    await see('The token is wrong or has expired', role('dialog', 'Access'));
    await use('second');
    await role('link', 'Workers').click();
    await see('is gone', region('Workers'));
    const cell = region('Running').getByRole('cell', { name: /x2k4q/ });
    expect(await cell.evaluate((td) => td.scrollWidth - td.clientWidth)).toBe(0);
    expect(await changes.count()).toBe(0);

    await press('Access');
    await press('Forget');
    await see('The server has refused this page.');
    expect(await page.getByText('billing').count()).toBe(0);
  });

  it('shows subscribers, progress, tags and results, and ends a hold, a pause and an override', async () => {
    const held = holding();
    const server = await serve({
      providers: [
        handler('api', () => Promise.reject(new SnoozeError('1h', { holds: 'topic' }))),
        handler('paid', () => {}, { subscriber: 'mail' }),
        handler('export', held.handle),
      ],
    });
    const { url, pitstop } = server;
    await Promise.all([server.nextEvent('snoozed'), pitstop.store({}, { topic: 'api' })]);
    await pitstop.pause({ topic: 'api', key: 'k' });
    await pitstop.store({ id: 'x' }, { topic: 'export', keepResult: '1h', tags: ['tenant:7'] });
    const { context, finish } = await held.call(0);
    await context.progress({ rows: 40 });

    await page.goto(`${url}#topic=api`);
    await press('End the hold');
    await press('End the hold', page.getByRole('dialog'));
    await role('group', 'Hold').waitFor({ state: 'detached' });
    await press('Resume the key k');
    await see('No key is paused.');
    await page.getByLabel('At once').fill('3');
    await press('Override…');
    await press('Override');
    await see('The topic is overridden to 3 at once');
    await press('Remove the override of api');
    await press('Remove it');
    await see('Removed the override of api.');
    expect((await pitstop.listLimits()).items).toEqual([]);

    await role('link', 'paid').click();
    await press('Unsubscribe mail');
    await press('Unsubscribe', page.getByRole('dialog'));
    await role('group', 'Subscribers').waitFor({ state: 'detached' });

    await page.goto(`${url}#id=x`);
    await role('link', 'Tag tenant:7').click();
    await role('link', 'x').click();
    await see('"rows": 40', region('Progress'));
    await Promise.all([next(eventsOf(server), 'acked'), finish({ file: 'a.csv' })]);
    await nextRefresh();
    await see('"file": "a.csv"');
  });
});
