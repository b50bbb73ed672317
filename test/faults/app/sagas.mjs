// Messages whose steps have undos: what a producer does with one, and their handler. 0.2.0 has
// neither `undo` nor `cancel`, so its processes leave this topic alone.
import { setTimeout as sleep } from 'node:timers/promises';
import { trueNow } from '../history.mjs';
import { log } from './member.mjs';
import { library } from './nest.mjs';

export const HAS_SAGAS = 'cancel' in library.PitstopService.prototype;
const RETRY = { attempts: 3, delay: 50 };
/** The sagas whose failed shipment this process has seen. */
const couldShip = new Set();

export async function tellSaga(pitstop, id, { between, chance }, surely) {
  const message = { id, shipFails: chance(0.3), dies: chance(0.3), takes: between(0, 150) };
  const cancelAfter = chance(0.4) && between(0, 1_500);
  // A store that rejected may still be applied. With `oncePer`, repeating it cannot start the saga
  // a second time.
  await surely(() => pitstop.store(message, { topic: 'saga', oncePer: '1h' }));
  let isCancelled = false;
  if (cancelAfter !== false) {
    await sleep(cancelAfter);
    isCancelled = await surely(() => pitstop.cancel(id));
  }
  log('saga', { id, triedCancel: cancelAfter !== false, isCancelled });
}

/** Logs each dead saga for the checker, and removes it so that it does not count as left over. */
export async function clearDeadSagas(pitstop, idPrefix, surely) {
  const { items } = await surely(() => pitstop.list({ idPrefix, state: 'dead', limit: 1_000 }));
  for (const { id, lastError } of items) log('sagaDied', { id, error: lastError.message });
  await Promise.all(items.map(({ id }) => surely(() => pitstop.remove(id))));
}

async function saga({ id, shipFails, dies, takes }, { step, sleep: wait }) {
  const calledAt = trueNow();
  const withUndo = (name, fails = () => false) =>
    step(
      name,
      async ({ attempt }) => {
        if (fails(attempt)) throw new Error(`The step ${name} fails on purpose.`);
        log('effect', { id, name, calledAt });
        await sleep(takes);
      },
      {
        retry: RETRY,
        undo(_, { attempt }) {
          if (name === 'charge' && attempt === 1) throw new Error('This undo fails once.');
          log('undone', { id, name, calledAt });
        },
      },
    );
  await withUndo('charge', (attempt) => attempt === 1);
  // If the failed shipment ran again here, it would succeed, and both branches would take effect.
  await withUndo('ship', () => shipFails && !couldShip.has(id)).catch(() => {
    couldShip.add(id);
    return withUndo('voucher');
  });
  await wait('nap', 100);
  await withUndo('close');
  if (dies) throw new library.UnrecoverableError('This saga dies on purpose.');
  log('sagaReturned', { id });
}

export const SAGA_HANDLERS = HAS_SAGAS
  ? [{ topic: 'saga', options: { steps: true }, handle: saga }]
  : [];
