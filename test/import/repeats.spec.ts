import { importAgenda } from '../../src/import/index.js';
import { at, bootFake, DAY } from '../support/app.js';
import { job, listing, mentioning, reasonsOf, WRITTEN_BY } from './support.js';

/** Imports a job for each interval, and returns the reasons for those that were skipped. */
async function skippedOf(intervals, fields) {
  const { pitstop } = await bootFake();
  const jobs = intervals.map((repeatInterval) =>
    job(repeatInterval, { repeatInterval, ...fields }),
  );
  return reasonsOf(await importAgenda(pitstop, listing(jobs), { timeZone: 'UTC' }));
}

const withCause = (cause, ...patterns) => Object.fromEntries(patterns.map((text) => [text, cause]));

// `sources/compare-cron.mjs` runs patterns of all these kinds through the libraries themselves.
const ALWAYS_SKIPPED = {
  ...withCause(
    'weekday with #',
    '0 9 15 * 1#1',
    '0 9 L * fri#2',
    '0 9 1-7 * 1#1',
    '0 0 9 */2 * 7#5',
  ),
  ...withCause('as many days as a month', '0 9 2-31 * *', '0 9 2-30 * *', '0 9 1-30 * 1'),
  ...withCause('lists every day', '0 9 1-31 * 1', '0 9 15 * */1'),
  ...withCause('from Sunday to Sunday', '0 9 * * sun-sun', '0 9 * * 3,0-SUN'),
  ...withCause('`cron`', '0 9 */2 * 1', '*/90 * * * *'),
  ...withCause('passes over 7', '0 9 * * 2-7/2'),
  ...withCause('a repeat, or', '0 9 * * 1-4,1-4', '0 9 15 * 1-5,1-3', '0 9 * * 0,7'),
  ...withCause('too high for its month', '0 9 31 4 1', '0 9 30,L 2 *'),
  ...withCause('? in a list', '0 9 ?/10,L * *'),
  ...withCause('unreadable', '0 22-2 * * *', '0 9 * * fri-sun', '0 9 L-1 * *', '0 9 15W * *'),
  ...withCause('unreadable', '0 9 l * *', '0 9 * * 1#1,5#2', '0 9 * * 1-5#2', '0 9 * * 5#L'),
  ...withCause('unreadable', '0 9 13 * +5', '0 9 * june *', '0 0 9 * * * 2040', '0 9 * * monday'),
};
const ALWAYS_IMPORTED = [
  ...[
    '0 9 * * 1#1',
    '0 9 ? * SUN#5',
    '0 9 15 * 1',
    '0 9 1,L * 1-5',
    '0 9 1-28 * 1',
    '0 9 1-30 * *',
  ],
  ...['0 9 2-31 1,3 *', '0 9 * * 0-7', '0 9 * * */2', '0 9 * * 7', '0 9 * * 5,6,7', '0 9 29 feb *'],
];

describe('a repeating job', () => {
  it.each(Object.keys(WRITTEN_BY))(
    'of %s is skipped if its times could differ',
    async (library) => {
      const patterns = [...Object.keys(ALWAYS_SKIPPED), ...ALWAYS_IMPORTED];
      expect(await skippedOf(patterns, WRITTEN_BY[library])).toEqual(mentioning(ALWAYS_SKIPPED));
    },
  );

  it('is skipped if duplicates make Agenda 5 take its days for a wildcard', async () => {
    const causes = {
      '0 9 1-15,1-15 * *': 'as many days as a month',
      '0 9 *,5 * 1': 'lists every day',
    };
    expect(await skippedOf(Object.keys(causes), WRITTEN_BY['Agenda 5'])).toEqual(
      mentioning(causes),
    );
  });

  it('is judged by each library that may have written it', async () => {
    const intervals = ['0 9 * * 1-7', '0 9 * * 5L', '? 9 * * *', '0,0 9 * * *', '5000', 5000, 5];
    const skippedFrom = async (fields) => Object.keys(await skippedOf(intervals, fields)).sort();
    const { 'Agenda 5': five, 'Agenda 6': six, Pulse: pulse } = WRITTEN_BY;
    expect(await skippedFrom(five)).toEqual([
      '0 9 * * 1-7',
      '0 9 * * 5L',
      '5',
      '5000',
      '? 9 * * *',
    ]);
    expect(await skippedFrom(pulse)).toEqual(['5', '5000', '? 9 * * *']);
    expect(await skippedFrom(six)).toEqual(['0,0 9 * * *', '5']);
    expect(await skippedFrom({ ...five, ...six })).toEqual(['0 9 * * 1-7', '5']);
    expect(await skippedFrom({})).toEqual(['0 9 * * 1-7', '5']);
  });

  it('runs once in the hour that the clocks repeat, as it did in Agenda', async () => {
    const { pitstop } = await bootFake();
    const jobs = ['*/30 1,2 * * *', '*/30 * * * *', '*/30 9-17 * * *'].map((repeatInterval, id) =>
      job(id, { repeatInterval, nextRunAt: new Date('2040-11-04T01:00-04:00') }),
    );
    await importAgenda(pitstop, listing(jobs), { timeZone: 'America/New_York' });
    const [night, always, office] = await Promise.all(
      jobs.map(({ _id }) => pitstop.get(`agenda:${_id}`)),
    );
    const timesOf = (item) =>
      pitstop.upcoming(item, 4).map((time) => time.toISOString().slice(11, 16));
    expect(timesOf(night)).toEqual(['05:00', '05:30', '07:00', '07:30']);
    expect(timesOf(always)).toEqual(['05:00', '05:30', '06:00', '06:30']);
    expect(office.schedule.cron).toBe('*/30 9-17 * * *');
  });

  it('is skipped if it would run before a `startDate` that its library obeys', async () => {
    const intervals = ['0 9 * * *', '1 hour'];
    const startingAt = (startDate, library) =>
      skippedOf(intervals, { startDate, ...WRITTEN_BY[library] });
    expect(await startingAt(at(0), 'Agenda 6')).toEqual({});
    expect(await startingAt(at(DAY), 'Agenda 6')).toEqual(
      mentioning(withCause('`startDate`', ...intervals)),
    );
    expect(await startingAt(at(DAY).getTime(), 'Pulse')).toEqual(
      mentioning({ '0 9 * * *': '`startDate`' }),
    );
  });
});
