import { server } from '../servers/index.mjs';
import { load } from './drain.mjs';
import { progress } from './progress.mjs';

export const TOPICS = 300;

let loading;

/**
 * The million messages, loaded once. They fall due together: after the scenarios that need them
 * in the future, and in time for `memory` to drain them.
 */
export const million = (trial) => (loading ??= loadMillion(trial));

/** Runs `measure` with the million, and throws if they fell due meanwhile. */
export async function withFutureMillion(trial, measure) {
  const stored = await million(trial);
  try {
    return await measure(stored);
  } finally {
    checkFuture(stored);
  }
}

function checkFuture({ at }) {
  if (Date.now() >= at) throw new Error('The million fell due too soon: run "memory" on its own');
}

async function loadMillion(trial) {
  const count = trial.size(1_000_000);
  const at = Date.now() + lead(trial.options);
  progress(`loading ${count.toLocaleString('en')} messages`);
  const mongo = await server('mongo');
  const database = await mongo.createDatabase();
  const loader = trial.spawn('million');
  await load(loader, database, { count, at, topics: TOPICS });
  await loader.end();
  await database.checkpoint();
  return { database, count, at };
}

function lead({ scenarios, scale, runs }) {
  const needs = scenarios.map((scenario) => scenario.million);
  if (!needs.includes('future')) return 0;
  if (!needs.includes('due')) return 60 * 60_000;
  return Math.round(30 + 180 * scale + runs * (30 + 40 * scale)) * 1000;
}
