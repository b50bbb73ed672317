// In these tests a write applies, and the message changes again before the writer gets the
// response.
import { setImmediate } from 'node:timers/promises';
import { UnfinishedBatch } from '../../../src/core/unfinished-batch.js';
import { MemoryStorage } from '../../../src/storage/memory/memory.storage.js';
import { all, boot, deferred, next } from '../../support/app.js';
import { delayAnswer, stepsHandler } from '../support.js';

const FLOW = { topic: 'flow', id: 'a' };
const LOCKED = new UnfinishedBatch('locked');

/** The ways in which a backend may hide that a write has applied. */
const DOUBTS = {
  'cannot tell that a write applied': (results) => results.map(() => false),
  'asks to retry a write that applied': () => Promise.reject(LOCKED),
};

/** Two apps on one store. Only the first has the handler. */
async function start(handle) {
  const storage = new MemoryStorage();
  const options = { storage, retry: { attempts: 2, delay: '1h', maxDelay: '1h' } };
  const app = await boot({ options, providers: [stepsHandler(handle)] });
  const { pitstop: other } = await boot({ options });
  /** Delays the response to the next write that `matches`, until `meanwhile` is done. */
  const interpose = (matches, meanwhile, answer = (results) => results) => {
    storage.amend = async (amendments, session) => {
      const amend = () => MemoryStorage.prototype.amend.call(storage, amendments, session);
      if (!amendments.some(matches)) return amend();
      delete storage.amend;
      const results = await amend();
      await meanwhile();
      return answer(results);
    };
  };
  const waiting = () => Promise.all([next(app.events, 'snoozed'), other.store({}, FLOW)]);
  return { ...app, other, interpose, waiting };
}

const adds =
  (kind) =>
  ({ entries }) =>
    entries.some((entry) => entry.kind === kind);

describe.each(Object.entries(DOUBTS))('where the backend %s', (_, answer) => {
  const paying = ({ waitFor }) => waitFor('paid', { timeout: '1h' });

  it('notify returns true for a message that has received the notice and ended', async () => {
    const { other, events, interpose, waiting } = await start(paying);
    await waiting();
    const acked = next(events, 'acked');
    interpose(adds('notice'), () => acked, answer);
    expect(await other.notify('a', 'paid')).toBe(true);
    expect(await other.notify('a', 'paid')).toBe(false);
  });

  it('a notice that one message received does not reach a later message with the same id', async () => {
    const { other, events, interpose, waiting } = await start(paying);
    await waiting();
    const acked = next(events, 'acked');
    interpose(adds('notice'), () => acked.then(waiting), answer);
    expect(await other.notify('a', 'paid')).toBe(true);
    expect((await other.get('a')).timeline).toMatchObject([{ kind: 'waitFor', endedAt: null }]);
  });

  it('a wait that a notice follows at once is not mistaken for a lost lease', async () => {
    const { other, events, interpose } = await start(paying);
    interpose(adds('wait'), () => other.notify('a', 'unrelated'), answer);
    const ends = ['snoozed', 'leaseLost'].map((name) => next(events, name).then(() => name));
    await other.store({}, FLOW);
    expect(await Promise.race(ends)).toBe('snoozed');
  });

  it('a timeout that a notice follows at once still resets the attempts', async () => {
    const failed = deferred();
    const { other, events, interpose } = await start(async ({ attempt, waitFor }) => {
      if (attempt > 1) await waitFor('paid', { timeout: 0 });
      throw new Error('Not yet');
    });
    const dead = all(events, 'dead');
    await Promise.all([next(events, 'nacked'), other.store({}, FLOW)]);
    interpose(adds('wake'), () => other.notify('a', 'unrelated'), answer);
    for (const name of ['nacked', 'dead']) events.on(name, failed.resolve);
    await Promise.all([failed.promise, other.runNow('a')]);
    expect([dead, await other.get('a')]).toMatchObject([[], { state: 'scheduled', attempts: 1 }]);
  });
});

describe('runNow, where the message wakes in the middle of it', () => {
  /** Makes the message due, as if its wait had ended. */
  const wake = (other) => other.reschedule('a', new Date(0));

  it('returns true although the message has ended', async () => {
    const { other, events, interpose, waiting } = await start(({ sleep }) => sleep('one', '1h'));
    await waiting();
    interpose(adds('cut'), () => Promise.all([next(events, 'acked'), wake(other)]));
    expect(await other.runNow('a')).toBe(true);
  });

  it('ends only one wait', async () => {
    const { other, events, interpose, waiting } = await start(async ({ sleep }) => {
      await sleep('one', '1h');
      await sleep('two', '1h');
    });
    await waiting();
    interpose(adds('cut'), () => Promise.all([next(events, 'snoozed'), wake(other)]));
    expect(await other.runNow('a')).toBe(true);
    const { waitingFor, nextAttemptAt } = await other.get('a');
    expect([waitingFor.name, nextAttemptAt]).toEqual(['two', waitingFor.until]);
  });
});

it('a cancel that has timed out leaves alone a message that is stored after it', async () => {
  const storage = new MemoryStorage();
  const options = { storage, requestTimeout: 100, autoStart: false };
  const { pitstop } = await boot({ options, providers: [stepsHandler(() => {})] });
  await pitstop.store({ n: 1 }, FLOW);
  const read = delayAnswer(storage, 'getBrief');
  await expect(pitstop.cancel('a')).rejects.toMatchObject({ code: 'PITSTOP_STORAGE' });
  await pitstop.store({ n: 2 }, FLOW);

  const write = delayAnswer(storage, 'amend');
  read.release();
  await write.applied;
  write.release();
  // The memory backend answers without I/O, so a second try would have been made by now.
  await setImmediate();
  expect(await pitstop.get('a')).toMatchObject({ message: { n: 2 }, timeline: [] });
});
