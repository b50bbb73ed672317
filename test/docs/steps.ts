// The examples about approvals, loops, failures and sagas. Each has several stories to check.
import { jest } from '@jest/globals';
import { closeApps, DAY, offsets, outcomes, times } from '../support/app.js';
import { provide, type Runs } from './support.js';

/** Runs each story in an app of its own. */
const stories =
  (...all: Runs[string][]): Runs[string] =>
  async (load) => {
    for (const story of all) {
      await story(load);
      await closeApps();
      jest.restoreAllMocks();
    }
  };

const actionOf = (url: string) => url.split('/').at(-1);

/** An example whose services answer with `statuses[action]`, which the test may change. */
async function withServices(load, statuses: Record<string, number | number[]> = {}) {
  const app = await provide(load);
  const requests = [];
  jest.spyOn(globalThis, 'fetch').mockImplementation(async (url: string, init: any) => {
    const action = actionOf(url);
    const given = statuses[action];
    const status = (Array.isArray(given) ? given.shift() : given) ?? 200;
    requests.push({ ...JSON.parse(init.body), status, key: init.headers['Idempotency-Key'] });
    return new Response(`${action}-1`, { status });
  });
  const log = () => requests.map(({ action, status }) => `${action} ${status}`);
  return { ...app, requests, log };
}

async function submitExpense(load) {
  const app = await provide(load);
  await app.example.submit(7);
  await app.advance('1h');
  const latestRequest = () => actionOf(app.sent.findLast(({ link }) => link).link);
  const log = () => app.sent.map(({ to }) => to ?? 'payout');
  const lastRow = async () => (await app.pitstop.history({ outcome: 'acked' })).items[0];
  return { ...app, latestRequest, log, lastRow };
}

async function placeOrder(load, statuses = {}) {
  const app = await withServices(load, statuses);
  await app.example.place(7);
  await app.advance('1h');
  return app;
}

const SHIPPED = ['reserve 200', 'charge 200', 'ship 200'];
const UNDONE = ['refund 200', 'release 200'];

export const steps: Runs = {
  'steps 2': stories(
    // A double click, and a click on the old link later, approve only the first request.
    async (load) => {
      const { example, advance, pitstop, latestRequest, log, lastRow } = await submitExpense(load);
      const first = latestRequest();
      await Promise.all(times(2, () => example.answer(7, first, true)));
      await advance('1h');
      await example.answer(7, first, true);
      await advance('1 day');
      expect(log()).toEqual(['manager', 'finance']);
      const { waitingFor, timeline } = await pitstop.get('expense:7');
      expect(waitingFor.name).toBe('answer of finance');
      expect(timeline.filter(({ kind }) => kind === 'notice')).toHaveLength(1);

      await example.answer(7, latestRequest(), true);
      await advance('1h');
      expect(log()).toEqual(['manager', 'finance', 'payout']);
      expect((await lastRow()).result).toBe('paid');
    },
    // The first answer counts.
    async (load) => {
      const { example, advance, latestRequest, log, lastRow } = await submitExpense(load);
      for (const approved of [false, true]) await example.answer(7, latestRequest(), approved);
      await advance('1h');
      expect([log(), (await lastRow()).result]).toEqual([['manager'], 'rejected']);
    },
    // The link of an earlier submission approves nothing.
    async (load) => {
      const { example, advance, latestRequest, log, lastRow } = await submitExpense(load);
      const old = latestRequest();
      await example.submit(7);
      await example.answer(7, old, true);
      await advance('5 days');
      const { result, timeline } = await lastRow();
      expect([log(), result]).toEqual([['manager', 'manager'], 'unanswered']);
      expect(timeline.find(({ kind }) => kind === 'waitFor').endedBy).toBe('timeout');
    },
  ),

  'steps 4': stories(
    // 1,250 pages are imported once each, although one request fails.
    async (load) => {
      const statusOf = (call) => (call === 450 ? 500 : call > 1_250 ? 404 : 200);
      const { example, advance, pitstop, sent } = await provide(load, statusOf);
      await example.begin('a');
      const happened = await advance('1h');
      expect(sent.map(({ page }) => page)).toEqual(times(1_250, (page) => page));
      expect(outcomes(happened).filter((outcome) => outcome !== 'acked')).toEqual(['nacked']);
      expect(await pitstop.get('import:a')).toBeNull();
    },
    // A loop that is stopped in the last step of a part does not store itself again.
    ...['cancel', 'remove'].map((stop) => async (load) => {
      const app = await provide(load, async (call) => {
        if (call === 199) await app.pitstop[stop]('import:a');
        return call < 300 ? 200 : 404;
      });
      await app.example.begin('a');
      await app.advance('1h');
      expect([app.sent.length, await app.pitstop.get('import:a')]).toEqual([200, null]);
    }),
  ),

  'step-failures 1': stories(
    // The card would work after the sleep, but the handler stays in its `catch`.
    async (load) => {
      const { pitstop, advance, log, logs } = await withServices(load, {
        charge: [503, 402],
        downgrade: [500],
      });
      await pitstop.store({ user: 'a' }, { topic: 'renewal' });
      const happened = await advance('1 week');
      expect(log()).toEqual([
        'charge 503',
        'charge 402',
        'warn 200',
        'downgrade 500',
        'downgrade 200',
      ]);
      expect(outcomes(happened)).toEqual(['snoozed', 'snoozed', 'nacked', 'acked']);
      expect(offsets(happened)[2]).toBeGreaterThan(3 * DAY);
      expect(logs.join()).not.toContain('instanceof');
    },
    // Any other final failure is thrown on, and `retryDead` gives the step its tries back.
    async (load) => {
      const { pitstop, advance, log, requests } = await withServices(load, {
        charge: times(6, () => 503),
      });
      const { id } = await pitstop.store({ user: 'a' }, { topic: 'renewal' });
      expect(outcomes(await advance('1 day')).at(-1)).toBe('dead');
      expect(log()).toEqual(times(5, () => 'charge 503'));
      await pitstop.retryDead({ id });
      expect(outcomes(await advance('1 day'))).toEqual(['snoozed', 'acked']);
      expect(new Set(requests.map(({ key }) => key)).size).toBe(1);
    },
  ),

  'sagas 1': stories(
    // An order that is delivered undoes nothing.
    async (load) => {
      const { example, advance, log } = await placeOrder(load);
      await example.delivered(7);
      expect([outcomes(await advance('1 month')), log()]).toEqual([['acked'], SHIPPED]);
      expect(await example.cancel(7)).toBe(false);
    },
    // One that cannot be shipped is undone, never goes forward, and can be placed again.
    async (load) => {
      const { example, pitstop, advance, log, requests } = await placeOrder(load, {
        ship: times(3, () => 503),
      });
      const failed = ['reserve 200', 'charge 200', ...times(3, () => 'ship 503'), ...UNDONE];
      expect(log()).toEqual(failed);
      expect(requests.slice(-2).map(({ id }) => id)).toEqual(['charge-1', 'reserve-1']);
      expect(new Set(requests.map(({ key }) => key)).size).toBe(5);

      await pitstop.retryDead({ id: 'order:7' });
      await advance('1h');
      expect(await pitstop.get('order:7')).toMatchObject({
        state: 'dead',
        lastError: { message: 'HTTP 503' },
      });
      await example.place(7);
      await advance('1h');
      expect(log()).toEqual([...failed, ...SHIPPED]);
    },
    // A parcel that is lost is refunded.
    async (load) => {
      const { pitstop, advance, log } = await placeOrder(load);
      await advance('10 days');
      expect(log()).toEqual([...SHIPPED, ...UNDONE]);
      expect((await pitstop.get('order:7')).lastError.message).toBe('The parcel is lost');
    },
    // A cancel undoes the order and deletes it.
    async (load) => {
      const { example, pitstop, advance, log } = await placeOrder(load);
      expect(await example.cancel(7)).toBe(true);
      expect(outcomes(await advance(0))).toEqual(['cancelled']);
      expect([log(), await pitstop.get('order:7')]).toEqual([[...SHIPPED, ...UNDONE], null]);
    },
    // A refund that fails for good leaves the order dead, until `retryDead` runs that undo alone.
    async (load) => {
      const { example, pitstop, advance, log } = await placeOrder(load, {
        refund: times(5, () => 500),
      });
      await example.cancel(7);
      await advance(0);
      await expect(example.place(7)).rejects.toMatchObject({ code: 'PITSTOP_UNDOING' });
      await advance('1h');
      expect(await pitstop.get('order:7')).toMatchObject({
        state: 'dead',
        lastError: { message: expect.stringContaining('The undo of "charge" failed') },
      });

      await pitstop.retryDead({ id: 'order:7' });
      expect(outcomes(await advance('1h'))).toEqual(['cancelled']);
      expect(log()).toEqual([
        ...SHIPPED,
        ...times(5, () => 'refund 500'),
        'release 200',
        'refund 200',
      ]);
    },
  ),
};
