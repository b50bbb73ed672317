// Messages whose producer waits for their result. Some die, and their topic has `onDead`.
import { setTimeout as sleep } from 'node:timers/promises';
import { log } from './member.mjs';
import { library } from './nest.mjs';

export const HAS_RESULTS = 'result' in library.PitstopService.prototype;

export async function tellExport(pitstop, id, { between, chance }, surely) {
  const message = { id, dies: chance(0.3), takes: between(0, 300) };
  const options = { topic: 'export', keepResult: '1h', oncePer: '1h' };
  await surely(() => pitstop.store(message, options));
  const end = await surely(() => pitstop.result(id, { timeout: '3m' }));
  log('export', { id, dies: message.dies, outcome: end?.outcome, result: end?.result });
  // A dead message would count as left over.
  if (message.dies) await surely(() => pitstop.remove(id));
}

async function run({ id, dies, takes }, { progress }) {
  void progress(takes).catch(() => undefined);
  await sleep(takes);
  if (dies) throw new library.UnrecoverableError('This export dies on purpose.');
  return id;
}

export const EXPORT_HANDLERS = HAS_RESULTS
  ? [
      { topic: 'export', options: { onDead: 'export.failed' }, handle: run },
      { topic: 'export.failed', handle: ({ message: { id } }) => log('toldOfDeath', { id }) },
    ]
  : [];
