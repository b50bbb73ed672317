// During an incident, each question of an operator must take at most three clicks from the
// overview.
import { PitstopAdminModule } from '../../src/admin/index.js';
import { next } from '../support/app.js';
import { describeBrowser } from './chromium.js';
import { badNight, MARKUP } from './night.js';
import { keys, page, press, region, role, see, withPage } from './page.js';
import { serveSagas } from './sagas.js';

/** By keyboard: a link or a button that cannot take the focus fails here. */
async function enter(kind, name, within = page) {
  const target = within.getByRole(kind, { name, exact: typeof name === 'string' }).first();
  await target.focus();
  expect(await target.and(page.locator(':focus')).count()).toBe(1);
  await keys(kind === 'checkbox' ? 'Space' : 'Enter');
}
const dialog = () => page.getByRole('dialog');
const rowsOf = (name) => region(name).getByRole('rowheader').allInnerTexts();

describeBrowser('the page during an incident', () => {
  withPage();

  it('shows what was delivered, what is wrong, who runs what, and why a message waits', async () => {
    const { url, pitstop } = await badNight();
    await page.goto(url);
    for (const text of [
      'The schedule nightly failed',
      'declares the schedule of old',
      'No live worker takes it',
      '5 messages of billing died',
    ]) {
      await see(text, region('Attention'));
    }

    await keys('/');
    await page.keyboard.type('reminder:4');
    await enter('link', 'reminder:42', region('History'));
    await see(`"sent": "${MARKUP}"`, region('Attempts'));
    await see(`${MARKUP}, on release v7`, region('Attempts'));
    await keys('Escape');

    await enter('link', 'billing', region('Topics'));
    await see('0 acked, 5 failed', region('Trend'));
    await see(/p50 \S+, p99 \S+/, region('Trend'));

    await enter('link', 'Pitstop');
    for (const [state, id, reason] of [
      ['Overdue', 'overdue', 'no live one takes its topic'],
      ['Retrying', 'retrying', 'the delay before'],
    ]) {
      await enter('button', state);
      await page.reload();
      await enter('link', id, region('Messages'));
      await see(reason, dialog());
      await keys('Escape');
      expect(await rowsOf('Messages')).toEqual([id]);
    }

    await enter('link', 'Workers');
    await see('v7', region('Workers'));
    await see(MARKUP, region('Running'));
    await enter('link', 'Schedules');
    await see('At 09:00, only on Monday (UTC) undeclared', region('Schedules'));
    await see(/dead .* Card .* declined/, region('Schedules'));
    expect(await page.locator('img[src=x]').count()).toBe(0);

    await pitstop.pause('reminder');
    await pitstop.store({}, { id: 'held', topic: 'reminder' });
    await page.goto(`${url}#id=held`);
    await see('a resume, as its topic is paused', dialog());
  });

  it("groups the dead, shows the app's frames first, and deletes a group and retries a selection", async () => {
    const { url, events, pitstop } = await badNight({ timeouts: 600 });
    await page.goto(url);
    await enter('link', 'Dead');
    await enter('link', /^Order # timed out/);
    await enter('link', /^charge:[1-9]/);
    await see(
      'Caused by: Error: Socket closed at ask (/srv/app/bank.js:7:1)',
      region('Last error'),
    );
    expect(await region('Last error').innerText()).not.toMatch(/node_modules|linked/);
    await keys('Escape');

    let go;
    const held = new Promise((resolve) => (go = resolve));
    await page.route(/dead\/remove.*cursor/, (route) => held.then(() => route.continue()));
    await enter('button', /^Delete Order #/);
    await enter('button', 'Delete 600');
    await see('500 of 600');
    go();
    await see('Deleted 600 messages.');

    await enter('link', 'Dead');
    await enter('checkbox', 'Select charge:0');
    await enter('button', 'Retry selected');
    await Promise.all([next(events, 'dead'), enter('button', 'Retry 1')]);
    expect((await pitstop.history({ id: 'charge:0' })).items).toHaveLength(2);
  });

  it('shows tries and undos, says what each action does to the undos, and cancels a message', async () => {
    const { url, events, refunds } = await serveSagas('retrying', 'undoing', 'stuck');
    const seeAll = async (within, ...texts) => {
      for (const text of texts) await see(text, within);
      expect(await page.locator('img[src=x]').count()).toBe(0);
    };
    await page.goto(`${url}#id=undoing`);
    await seeAll(dialog(), 'the next try of the undo of charge', `Lost ${MARKUP}`, 'Undos began');

    await page.goto(`${url}#id=stuck`);
    await seeAll(region('Steps'), 'Try 1 failed to undo charge', 'This was its last try.');
    refunds.areWorking = true;
    await press('Retry');
    await see('Only the undos that failed will run');
    await Promise.all([next(events, 'dead'), press('Retry undos')]);
    await seeAll(region('Steps'), 'Forgotten, so that the undo can run again.', 'Undone charge');

    await page.goto(`${url}#id=retrying`);
    await seeAll(dialog(), 'the next try of the step ship', `No carrier ${MARKUP}`, 'Not shown: 7');
    await press('Delete');
    await see('Deleting runs no undo');
    await press('Keep it');
    await press('Cancel');
    await Promise.all([next(events, 'cancelled'), press('Cancel message')]);

    await page.goto(`${url}#view=history&outcome=cancelled&id=retrying`);
    const run = role('group', 'Steps of this run');
    await seeAll(run, 'Ended with its last child', 'Cancel requested', 'Undone charge');
    await enter('link', 'Show them', run);
    await enter('link', /^pitstop:child:/, region('History'));
    await role('link', 'retrying', region('Attempts')).waitFor();
    await page.goto(`${url}#topic=flow`);
    await see('1 cancelled', region('Trend'));
  });

  it('asks for a token, shows the steps of a message on a phone, and sends it a notice', async () => {
    const headersOf = (context) => context.switchToHttp().getRequest().headers;
    const guard = {
      canActivate: (context) =>
        headersOf(context).authorization === 'Bearer s3cret' &&
        headersOf(context)['x-tenant'] === 'a',
    };
    const { url, events, pitstop } = await badNight({
      admin: PitstopAdminModule.forRoot({ guards: [guard], publicPage: true }),
    });
    await page.setViewportSize({ width: 360, height: 740 });
    await page.goto(url);
    await page.getByLabel('Bearer token').fill(' Bearer s3cret ');
    await page.getByLabel('Other headers').fill('no colon');
    await press('Use');
    await see('Line 1 is not of the form');
    await page.getByLabel('Other headers').fill('X-Tenant: a');
    await press('Use');
    await page.reload();

    for (const [view, text] of [
      ['History', 'charge:'],
      ['Dead', 'Order #'],
      ['Schedules', 'nightly'],
      ['Workers', 'v7'],
      ['Overview', 'died in'],
    ]) {
      await role('link', view).click();
      await see(text);
      expect([view, await page.evaluate('document.documentElement.scrollWidth')]).toEqual([
        view,
        360,
      ]);
    }
    await role('link', 'onboarding').click();
    for (const text of ['"coupon": "HELLO"', '0 of 0 messages acked', 'For paid or left, until'])
      await see(text, region('Steps'));
    await see('"stage": "trial"', region('Progress'));
    await page.getByLabel('Its value').fill('{ "plan": "pro" }');
    await Promise.all([next(events, 'acked'), press('Send notice')]);
    expect((await pitstop.history({ id: 'onboarding' })).items[0].result).toEqual({
      name: 'paid',
      value: { plan: 'pro' },
    });
  });
});
