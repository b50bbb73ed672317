import { at, bootFake, DAY, handler, HOUR } from '../support/app.js';

const SCHEDULES = [
  { every: '90m' },
  { every: '24h', timeZone: 'Europe/Paris', limit: 50 },
  { every: '1 month 2 days', start: '2026-01-31T09:00[Asia/Tokyo]', missed: 'skip' },
  { cron: '@daily', end: at(90 * DAY) },
  { cron: '0 9 L-1 * *', timeZone: 'America/New_York', start: at(HOUR) },
  { rrule: 'FREQ=DAILY;INTERVAL=2', start: at(HOUR + 500), timeZone: 'Europe/Oslo' },
  { rrule: 'DTSTART;TZID=Europe/Oslo:20260329T023000\nRRULE:FREQ=DAILY\nEXDATE:20270110T013000Z' },
  { rrule: 'DTSTART:20270101T090000Z\nRRULE:FREQ=WEEKLY;COUNT=9' },
];

async function storeAndRun(options) {
  const app = await bootFake({ providers: [handler('default', () => undefined)] });
  await app.pitstop.store({ n: 1 }, { id: 'a', ...options });
  await app.tester.advance('50h');
  return app;
}

it.each(SCHEDULES)('is unchanged when `store` gets it back from `get`: %j', async (options) => {
  const { pitstop } = await storeAndRun(options);
  await pitstop.reschedule('a', at(3 * DAY));
  const before = await pitstop.get('a');
  const asJson = JSON.parse(JSON.stringify(before.schedule));

  await pitstop.store({ n: 2 }, { id: 'a', ...before.schedule });
  await pitstop.storeMany([{ message: { n: 3 }, id: 'a', ...asJson }]);
  expect(await pitstop.get('a')).toEqual({ ...before, message: { n: 3 } });
});

it.each(SCHEDULES)('keeps its times under another id: %j', async (options) => {
  const { pitstop } = await storeAndRun(options);
  const original = await pitstop.get('a');
  await pitstop.store({}, { id: 'b', ...original.schedule });
  const times = pitstop.upcoming(original, 3);
  expect(pitstop.upcoming(await pitstop.get('b'), 3)).toEqual(times);
  expect(pitstop.preview(original.schedule, 3)).toEqual(times);
});

it('can have one field changed, which is an edit', async () => {
  const { pitstop } = await storeAndRun({ every: '90m' });
  const { schedule, dueAt } = await pitstop.get('a');
  await pitstop.store({}, { id: 'a', ...schedule, end: at(9 * DAY) });
  const edited = { dueAt, schedule: { ...schedule, end: at(9 * DAY) } };
  expect(await pitstop.get('a')).toMatchObject(edited);
});

it('still refuses a field of it by itself, and a `start` that contradicts its rule', async () => {
  const { pitstop } = await storeAndRun(SCHEDULES.at(-1));
  const { schedule } = await pitstop.get('a');
  await expect(pitstop.store({}, { every: '1h', anchor: at(0) })).rejects.toThrow('Unknown');
  await expect(pitstop.store({}, { ...schedule, start: at(DAY) })).rejects.toThrow('DTSTART');
});
