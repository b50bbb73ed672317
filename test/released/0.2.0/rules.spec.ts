// Calendar rules in a store that 0.2.0 shares with the present source.
import { itWithReleases } from '../../support/load-release.js';
import { bootVersion, handlerMakers, old, present } from './versions.js';

const now = new Date('2027-01-01T00:00Z');
const START = 'DTSTART:20270101T090000Z';

/** Boots both versions on one store. Each has a clock of its own, and runs only when that moves. */
async function bootBoth() {
  const storage = new present.MemoryStorage();
  const bootOne = (library) => {
    const providers = [handlerMakers(library).onMessage('default', {}, () => {})];
    return bootVersion(library, { storage, now, providers, options: {} });
  };
  return { before: await bootOne(old), after: await bootOne(present) };
}

const upcoming = async ({ pitstop }, id: string) => pitstop.upcoming(await pitstop.get(id), 9);

itWithReleases('a rule that 0.2.0 stored keeps its times, even if it is now refused', async () => {
  const { before, after } = await bootBoth();
  const ambiguous = [
    `${START}\nRRULE:FREQ=YEARLY;BYMONTHDAY=15`,
    'DTSTART;VALUE=DATE:20270102\nRRULE:FREQ=DAILY;BYHOUR=9',
    `X-WR-TIMEZONE:Europe/Paris\n${START}\nRRULE:FREQ=MONTHLY\nEXDATE:20270301,20270201T090000Z`,
    `BEGIN:VEVENT\n${START}\nRRULE:FREQ=DAILY\nSTATUS:CANCELLED`,
    `${START}\nRRULE:FREQ=DAILY;BYHOUR=1 2`,
    'DTSTART;VALUE=DATE:20270102\nRRULE:FREQ=DAILY\nEXDATE:20270103T230000Z',
    'BEGIN:VTIMEZONE\nTZID:Custom\nEND:VTIMEZONE\nDTSTART:20270101T090000\nRRULE:FREQ=DAILY',
  ];
  const corrected = [
    `${START}\nRRULE:FREQ=YEARLY;BYWEEKNO=20`,
    `${START}\nRRULE:FREQ=DAILY;;BYHOUR=9`,
  ];
  for (const [index, rrule] of [...ambiguous, ...corrected].entries()) {
    const id = String(index);
    await before.pitstop.store({ id }, { rrule });
    const times = await upcoming(before, id);
    if (ambiguous.includes(rrule)) {
      await expect(after.pitstop.store({ id: 'new' }, { rrule })).rejects.toThrow('`rrule`');
      await after.pitstop.store({ id }, { rrule });
    }
    expect([times.length, await upcoming(after, id)]).toEqual([9, times]);
  }
});

itWithReleases('an interval that 0.2.0 stored goes on, even if it is now refused', async () => {
  const { before, after } = await bootBoth();
  for (const every of ['two hours a day', '1 hour 1 quarter', '6m 1y']) {
    await before.pitstop.store({ id: 'a' }, { every });
    const times = await upcoming(before, 'a');
    await expect(after.pitstop.store({ id: 'new' }, { every })).rejects.toThrow('`every`');
    await after.pitstop.store({ id: 'a' }, { every });
    expect([times.length, await upcoming(after, 'a')]).toEqual([9, times]);
  }
});

itWithReleases('0.2.0 reads each new spelling that adds no occurrence', async () => {
  const { before, after } = await bootBoth();
  const days = Array.from({ length: 4000 }, (_, day) => new Date(Date.UTC(2027, 0, 3 + day)));
  const dates = days.map((day) => day.toISOString().slice(0, 10));
  for (const rrule of [
    `${START}\nRRULE:FREQ=YEARLY;BYWEEKNO=20`,
    `${START}\nRRULE:FREQ=DAILY\nEXDATE:${dates}`,
    'FREQ=MONTHLY;DTSTART=20270101T090000;TZID=Romance Standard Time;BYSECOND=0,60',
  ]) {
    await after.pitstop.store({ id: 'a' }, { rrule });
    const times = await upcoming(after, 'a');
    expect([times.length, await upcoming(before, 'a')]).toEqual([9, times]);
  }
});

itWithReleases('0.2.0 makes a rule with an RDATE dead, and `retryDead` resumes it', async () => {
  const { before, after } = await bootBoth();
  const rrule = `${START}\nRRULE:FREQ=DAILY;COUNT=2\nRDATE:20270105T090000Z`;
  await after.pitstop.store({ id: 'a' }, { rrule });
  await before.tester.advance('10h');
  await before.pitstop.stop();
  expect(await after.pitstop.get('a')).toMatchObject({
    state: 'dead',
    lastError: { message: expect.stringContaining('"RDATE", which is not supported') },
  });

  await after.pitstop.retryDead({ id: 'a' });
  const delivered = await after.tester.advance('1 week');
  expect(delivered.map(({ dueAt }) => dueAt.getUTCDate())).toEqual([1, 2, 5]);
});
