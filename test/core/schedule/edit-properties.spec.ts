import fc from 'fast-check';
import { at, boot, bootFake, closeApps, handler, MINUTE, SECOND, T0 } from '../../support/app.js';
import { backends } from '../../support/backends.js';

// Each schedule is a grid of seconds from T0, so its occurrences are plain arithmetic. Each step
// ends on its own odd millisecond, so the time of a delivery that is off the grids identifies the
// call that caused it.

const schedule = fc.record({
  seconds: fc.constantFrom(10, 15, 20, 30),
  asCron: fc.boolean(),
  end: fc.option(fc.integer({ min: 900, max: 1_000 })),
});
const seconds = fc.integer({ min: 0, max: 70 });
const step = fc.oneof(
  { weight: 4, arbitrary: fc.tuple(fc.constant('wait'), seconds) },
  { weight: 3, arbitrary: fc.tuple(fc.constant('edit'), schedule) },
  fc.tuple(fc.constant('restart'), seconds),
  fc.tuple(fc.constantFrom('pause', 'resume'), seconds),
  fc.tuple(fc.constant('runNow'), seconds),
  { weight: 2, arbitrary: fc.tuple(fc.constant('reschedule'), fc.integer({ min: -20, max: 45 })) },
);

const has = ({ seconds, end }, time) =>
  time % (seconds * SECOND) === 0 && time < (end ?? Infinity) * SECOND;
const optionsOf = ({ seconds, asCron, end }) => ({
  ...(asCron ? { cron: `*/${seconds} * * * * *` } : { every: seconds * SECOND }),
  start: at(0),
  end: end && at(end * SECOND),
  missed: 'all',
});

async function play(first, steps, storage) {
  const providers = [handler('default', () => undefined)];
  const { tester, ...firstApp } = await bootFake({ providers, storage: storage?.() });
  let app: any = firstApp;
  const now = () => tester.now.getTime() - T0;
  let current = first;
  const store = () => app.pitstop.store({ id: 's' }, optionsOf(current));

  /**
   * Maps each time off the grids to the occurrence that it replaces, or to itself if it was added.
   */
  const standsFor = new Map();
  const identity = (dueAt) => standsFor.get(dueAt - T0) ?? dueAt - T0;
  const [owed, excused, delivered] = [new Set(), new Set(), []];
  let counted = -1;
  const countOwed = () => {
    for (let time = 0; time <= now(); time += 5 * SECOND) {
      if (time > counted && has(current, time)) owed.add(time);
    }
    counted = now();
  };
  const run = async (ms) => {
    for (const happening of await tester.advance(ms)) {
      expect(+happening.at).toBeGreaterThanOrEqual(+happening.dueAt);
      delivered.push(identity(happening.dueAt));
    }
    countOwed();
  };

  await store();
  for (const [kind, value] of steps) {
    await run(1);
    const { pitstop } = app;
    const stored = await pitstop.get('s');
    if (kind === 'wait') await run(value * SECOND);
    if (kind === 'pause' || kind === 'resume') await pitstop[kind]('default');
    if (kind === 'edit') {
      current = value;
      await store();
      // An added run that was put off is neither owed yet, nor in the new schedule.
      if (stored.dueAt > tester.now && identity(stored.dueAt) % SECOND !== 0)
        excused.add(identity(stored.dueAt));
      for (const time of owed) {
        if (time % SECOND === 0 && !has(current, time) && !delivered.includes(time))
          owed.delete(time);
      }
    }
    if (kind === 'restart') {
      await (storage ? pitstop.stop() : app.close());
      tester.skip(value * SECOND);
      if (storage) await pitstop.start();
      else app = await boot({ providers, tester });
      await store();
    }
    if (kind === 'runNow' && stored.dueAt > tester.now) {
      const isAdded = identity(stored.dueAt) % SECOND !== 0;
      await pitstop.runNow('s');
      if (isAdded) standsFor.set(now(), identity(stored.dueAt));
      else owed.add(now());
    }
    if (kind === 'reschedule') {
      const [own, to] = [identity(stored.dueAt), now() + value * SECOND];
      if (to < 0) continue;
      await pitstop.reschedule('s', at(to));
      // An added run that is moved past the next occurrence becomes one with it.
      const { moved } = stored.schedule;
      const merges = moved && moved.to > stored.dueAt && moved.to <= at(to);
      if (merges) excused.add(own);
      standsFor.set(to, merges ? moved.from - T0 : own);
      // A move drops the occurrences that it skips. A later edit may have put others in between.
      for (let time = 0; time <= Math.max(own, to); time += 5 * SECOND) {
        if (time >= Math.min(own, to) && time !== own) excused.add(time);
      }
    }
  }
  await app.pitstop.resume('default');
  await run(MINUTE);
  const due = [...owed].filter((time) => !excused.has(time));
  await run(MINUTE);
  await closeApps();

  expect(delivered.filter((time, index) => delivered.indexOf(time) < index)).toEqual([]);
  expect(due.filter((time) => !delivered.includes(time))).toEqual([]);
}

const NAME = 'edits, restarts, pauses and moves repeat no occurrence, and drop none that is owed';
const steps = fc.array(step, { minLength: 4, maxLength: 11, size: 'max' });

it(NAME, () =>
  fc.assert(
    fc.asyncProperty(schedule, steps, (first, all) => play(first, all, undefined)),
    { seed: 14, numRuns: 120 },
  ),
);

for (const { name, describe, create } of backends.filter(({ name }) => name !== 'memory')) {
  describe(`on ${name}`, () => {
    it(NAME, () =>
      fc.assert(
        fc.asyncProperty(schedule, steps, async (first, all) => play(first, all, await create())),
        { seed: 41, numRuns: 3, endOnFailure: true },
      ),
    );
  });
}
