import { setTimeout as sleep } from 'node:timers/promises';
import { closeAndCheck, lastAck } from '../harness/deliveries.mjs';
import { percentile } from '../harness/statistics.mjs';
import { startFleet } from '../harness/trickle.mjs';

const LONE = 30;
const KINDS = {
  lone: ['a lone message', {}],
  keyed: ['a lone message with a key', { keys: 10 }],
};
const PHASES = { Before: 'at first', After: 'under an old snapshot' };

const lateness = ([phase, when]) =>
  Object.entries(KINDS).map(([kind, [what]]) => [kind + phase, `${what}, ${when} (p50, ms)`]);

/** One worker lives through it all, as a worker of an app does while a dump is made. */
export default {
  name: 'old-snapshot',
  table: 'PostgreSQL',
  contenders: ['pitstop-postgres', 'released-postgres'],
  once: true,
  figures: Object.fromEntries(
    Object.entries(PHASES).flatMap(([phase, when]) => [
      ...lateness([phase, when]),
      [`rate${phase}`, `a backlog, ${when} (messages/s)`],
    ]),
  ),
  async run(trial) {
    const [size, backlog] = [trial.size(500_000), trial.size(50_000)];
    const warmUp = Math.ceil(backlog / 5);
    const count = warmUp + size + 2 * (backlog + 2 * LONE);
    const database = await trial.database();
    const { workers, producer } = await startFleet(trial, database, { processes: 1, count });
    let stored = 0;

    const load = async (more, at) => {
      await producer.call('load', { first: stored, count: more, at });
      stored += more;
    };
    const timeLone = async (work) => {
      const range = { from: stored, to: stored + LONE };
      const dueAt = await producer.call('trickle', { ...range, ...work, gap: 100 });
      stored += LONE;
      await lastAck(workers, stored);
      const startedAt = await workers[0].call('deliveredAt');
      return percentile(
        dueAt.map((due, n) => startedAt[range.from + n] - due),
        0.5,
      );
    };
    const timeBacklog = async () => {
      const at = Date.now() + 1000 + Math.ceil(backlog / 12);
      await load(backlog, at);
      if (Date.now() > at) throw new Error('The backlog fell due before it was stored');
      await sleep(at - Date.now());
      return (backlog * 1000) / ((await lastAck(workers, stored)) - at);
    };
    const result = { size };
    const measure = async (phase) => {
      for (const [kind, [, work]] of Object.entries(KINDS)) {
        result[kind + phase] = await timeLone(work);
      }
      result[`rate${phase}`] = await timeBacklog();
    };

    await load(warmUp);
    await lastAck(workers, stored);
    await database.loaded();
    await measure('Before');
    await database.holdSnapshot();
    await load(size);
    await lastAck(workers, stored);
    await measure('After');
    await closeAndCheck(workers, count);
    await producer.call('close');
    return result;
  },
  targets(figure) {
    const change = (name) =>
      figure(`${name}After`, 'pitstop-postgres') / figure(`${name}Before`, 'pitstop-postgres');
    return [
      { name: 'lateness under an old snapshot ÷ at first', value: change('lone'), atMost: 2 },
      { name: 'drain under an old snapshot ÷ at first', value: change('rate'), atLeast: 0.8 },
    ];
  },
};
