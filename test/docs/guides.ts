import { jest } from '@jest/globals';
import {
  at,
  bootFake,
  DAY,
  deferred,
  handler,
  HELD,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  times,
} from '../support/app.js';
import { printed, provide, type Runs } from './support.js';

const failing = handler('mail', () => Promise.reject(new Error('No luck')), {
  retry: { attempts: 2 },
});

export const guides: Runs = {
  async 'getting-started 1'(load) {
    const [{ AppModule, Reminders }, lines] = [await load(), printed()];
    const { app, tester } = await bootFake({ imports: [AppModule], options: null });
    for (const user of ['a', 'b']) await app.get(Reminders).plan(user);
    await app.get(Reminders).cancel('a');
    expect([offsets(await tester.advance('1 week')), lines]).toEqual([[DAY], ['Reminding b']]);
  },

  // An export whose message is removed makes no further call.
  async 'getting-started 2'(load) {
    const [called, answer] = [deferred(), deferred()];
    const { pitstop, tester, sent, advance } = await provide(
      load,
      () => (called.resolve(), answer.promise),
    );
    const urls = times(3, (n) => `https://shop.example/${n}`);
    const { id } = await pitstop.store({ urls }, { topic: 'export' });
    await pitstop.start();
    await called.promise;
    await pitstop.remove(id);
    await tester.advance('5s', HELD);
    answer.resolve(200);
    await advance('1h');
    expect(sent).toHaveLength(1);
  },

  async 'recipes 1'(load) {
    const { example, lines, advance } = await provide(load);
    for (const id of [1, 12]) await example.plan({ id, startsAt: at(2 * DAY) });
    expect(await example.cancel(1)).toBe(2);
    expect(offsets(await advance('1 week'))).toEqual([DAY, 47 * HOUR]);
    expect(lines).toEqual(times(2, () => 'Booking 12 begins soon'));
  },

  // The clock starts on a Friday.
  async 'recipes 2'(load) {
    const { example, advance } = await provide(load);
    await example.subscribe(7, 'Europe/Paris');
    expect(offsets(await advance('4 days'))).toEqual([8 * HOUR, 3 * DAY + 8 * HOUR]);
  },

  async 'recipes 3'(load) {
    const [{ ErrorReports, ErrorTracker }, lines] = [await load(), printed('error')];
    const providers = [ErrorReports, ErrorTracker, failing];
    const { pitstop, tester } = await bootFake({ providers });
    await pitstop.store({ id: 'a' }, { topic: 'mail', headers: { tenant: 7 } });
    await tester.advance('1h');
    expect(lines).toEqual(['Error: No luck {"tenant":7,"id":"a","topic":"mail"}']);
  },

  async 'recipes 4'(load) {
    const { MetricsController } = await load();
    const { app, pitstop, tester } = await bootFake({
      controllers: [MetricsController],
      providers: [failing],
    });
    await pitstop.store({}, { topic: 'mail' });
    await tester.advance('1h');
    expect((await app.get(MetricsController).read()).split('\n')).toEqual(
      expect.arrayContaining([
        'pitstop_outcomes_total{topic="mail",outcome="nacked"} 2',
        'pitstop_messages{topic="mail",state="dead"} 1',
      ]),
    );
  },

  async 'production 1'(load) {
    const { ScalingController } = await load();
    const { app, pitstop } = await bootFake({ controllers: [ScalingController] });
    await pitstop.storeMany([{ message: {} }, { message: {} }, { message: {}, in: '1h' }]);
    expect(await app.get(ScalingController).slotsWanted()).toEqual({ slots: 2 });
  },

  async 'context 1'(load) {
    const { AppModule, Invoices } = await load();
    const { CLS_ID, ClsService } = await import('nestjs-cls');
    const { app, tester } = await bootFake({ imports: [AppModule], options: null });
    const request = { tenant: 'acme', [CLS_ID]: 'request-1' };
    await app.get(ClsService).runWith(request, () => app.get(Invoices).plan(1));
    await app.get(Invoices).plan(2);
    const write = jest.spyOn(process.stdout, 'write').mockReturnValue(true);
    await tester.advance('1 day');
    const lines = write.mock.calls.map(([line]) => JSON.parse(line as string));
    expect(
      lines.map(({ invoice, tenant, requestId }) => [invoice, tenant, requestId]).sort(),
    ).toEqual([
      [1, 'acme', 'request-1'],
      [2, undefined, undefined],
    ]);
  },

  async 'messages 2'(load) {
    const { example, lines, advance } = await provide(load);
    await example.request('250');
    await advance(0);
    expect(lines).toEqual(['Refunding 2.5']);
  },

  async 'steps 1'(load) {
    const { example, sent, advance, pitstop } = await provide(load);
    for (const user of ['payer', 'other']) await example.begin(user);
    await advance('1 day');
    await example.paid('payer', 'pro');
    await advance('3 weeks');
    const textsTo = (user) => sent.filter(({ to }) => to === user).map(({ text }) => text);
    const [coupon] = /[\da-f-]{36}/.exec(textsTo('other')[0]);
    expect(textsTo('payer')).toHaveLength(1);
    expect(textsTo('other').slice(1)).toEqual([
      `Your coupon ${coupon} is waiting.`,
      'Your coupon ends today.',
    ]);
    expect((await pitstop.list()).items).toEqual([]);
  },

  async 'steps 3'(load) {
    const { pitstop, advance } = await provide(load, (_, url) =>
      url.endsWith('gone') ? 404 : 200,
    );
    const urls = ['https://shop.example/', 'https://shop.example/gone'];
    const { id } = await pitstop.store({ urls }, { topic: 'crawl' });
    await advance('1h');
    const { items } = await pitstop.history({ id, outcome: 'acked' });
    expect(items).toMatchObject([{ result: [200, 'HTTP 404'] }]);
  },

  async 'history 1'(load) {
    const { example, pitstop, advance } = await provide(load);
    await pitstop.store({ order: 7 }, { topic: 'receipt', id: 'receipt:7' });
    expect(outcomes(await advance('6 days'))).toEqual(['acked']);
    expect(await example.sentAs(7)).toEqual({ mailId: 'mail-7' });
    await advance('2 days');
    expect(await example.sentAs(7)).toBeUndefined();
  },

  async 'migrating 1'(load) {
    const { advance } = await provide(load);
    expect(offsets(await advance('2 days'))).toEqual([2 * HOUR, 26 * HOUR]);
  },

  // Webhooks arrive in order, though the first fails.
  async 'keys 1'(load) {
    const { example, sent, advance } = await provide(load, (call) => (call === 0 ? 500 : 200));
    for (const n of [1, 2, 3]) await example.publish({ id: 7, url: 'https://shop.example' }, { n });
    await advance('1m');
    expect(sent).toEqual([{ n: 1 }, { n: 2 }, { n: 3 }]);
  },

  // A shop with many updates keeps to its rate, and delays no other.
  async 'keys 2'(load) {
    const { example, sent, advance } = await provide(load);
    for (const n of times(12, (n) => n)) await example.publish('busy', { n });
    await example.publish('quiet', {});
    expect(await advance('1s')).toHaveLength(6);
    await advance('2s');
    expect(sent).toHaveLength(13);
  },

  // Texts keep to the rate, and all wait after a 429.
  async 'limits 1'(load) {
    const { pitstop, sent, advance } = await provide(load, (call) => (call === 100 ? 429 : 200));
    await pitstop.storeMany(times(150, (n) => ({ message: { n }, topic: 'sms' })));
    expect(await advance('1s')).toHaveLength(100);
    await advance('1s');
    expect(await advance('29s')).toEqual([]);
    await advance('1s');
    expect(sent).toHaveLength(150);
  },

  // An upgrade raises one customer's rate, and an operator slows all of them down.
  async 'limits 2'(load) {
    const { example, pitstop, advance } = await provide(load);
    const store = () =>
      pitstop.storeMany(times(9, () => ({ message: {}, topic: 'export', key: 'ann' })));
    await store();
    expect(await advance('5s')).toHaveLength(2);
    await example.changePlan('ann', 'pro');
    expect(await advance('5s')).toHaveLength(7);
    await example.slowDown();
    await store();
    expect(await advance('15s')).toHaveLength(2);
  },

  // A reset passes the newsletter.
  async 'priorities 1'(load) {
    const { example, sent, advance } = await provide(load);
    await example.sendNewsletter(times(50, (n) => `${n}@readers.example`));
    await example.resetPassword('locked@out.example');
    await advance(0);
    expect([sent.length, sent[0].subject]).toEqual([51, 'Reset']);
  },

  // Notices come as one digest for each user.
  async 'batches 1'(load) {
    const { example, sent, advance } = await provide(load);
    for (const n of times(12, String)) await example.notify(n === '5' ? 'quiet' : 'busy', n);
    expect(new Set(offsets(await advance('1h')))).toEqual(new Set([0, 600_000]));
    expect(sent.map(({ to, lines }) => `${to}: ${lines}`).sort()).toEqual([
      'busy: 0,1,2,3,4,6,7,8,9,10',
      'busy: 11',
      'quiet: 5',
    ]);
  },

  // A reminder waits for the morning.
  async 'time 1'(load) {
    const { example, advance } = await provide(load);
    await example.remind({ id: 7, timeZone: 'Europe/Paris' });
    expect(offsets(await advance('1 day'))).toEqual([8 * HOUR]);
  },

  // A code is tried for ten minutes, and no longer.
  async 'time 2'(load) {
    const { example, advance } = await provide(load, () => 503);
    await example.send('+15550100', '123456');
    const happened = await advance('1h');
    expect([offsets(happened), happened.at(-1).outcome]).toEqual([
      [0, 10_000, 70_000, 370_000],
      'expired',
    ]);
  },

  // A warning comes once a day.
  async 'time 3'(load) {
    const { example, sent, advance } = await provide(load);
    for (const hour of times(30, (n) => n)) await example.warn(7, hour).then(() => advance('1h'));
    expect(sent.map(({ used }) => used)).toEqual([0, 24]);
  },

  // A document is indexed when the typing stops, or has gone on for too long.
  async 'time 4'(load) {
    const { example, advance } = await provide(load);
    const happened = [];
    for (let n = 0; n < 18; n++)
      happened.push(...(await example.edited(7).then(() => advance('20s'))));
    expect(offsets([...happened, ...(await advance('1h'))])).toEqual([5 * MINUTE, 370_000]);
  },

  // A report comes on the second Tuesday, but for the one that is left out.
  async 'time 5'(load) {
    const { example, advance } = await provide(load);
    await example.subscribe(7);
    const happened = await advance('110 days');
    expect(happened.map(({ dueAt }) => dueAt.toISOString().slice(5, 16))).toEqual([
      '01-12T08:00',
      '03-09T08:00',
      '04-13T07:00',
    ]);
  },
};
