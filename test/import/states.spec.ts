import { importAgenda } from '../../src/import/index.js';
import { at, bootFake, DAY, handler, HOUR, MINUTE, offsets } from '../support/app.js';
import { fixtureOf, job, listing, mentioning, reasonsOf, WRITTEN_BY } from './support.js';

const DECLINED = 'It has failed: "Card declined"';
const INTERRUPTED = 'was interrupted';

/** Imports the jobs that a real worker left, at the time when it ended. Ids are the jobs' names. */
async function importLeftBy(library, ending) {
  const { jobs, endedAt, ranAfterRestart } = fixtureOf(`${library}-states`)[ending];
  const providers = jobs.map(({ name }) => handler(name, () => {}));
  const { pitstop, tester } = await bootFake({ now: endedAt, providers });
  const source = listing(jobs.map((job) => ({ ...job, _id: job.name })));
  const report = await importAgenda(pitstop, source, { message: ({ name }) => ({ name }) });
  const ranWithin = async (time) =>
    (await tester.advance(time)).map(({ message }) => message.name).sort();
  return { jobs, report, ranWithin, ranAfterRestart };
}

describe.each(['agenda-5', 'agenda-6', 'pulse'])('the jobs that %s left', (library) => {
  const isSix = library === 'agenda-6';

  it('are finished only if they succeeded, and else run as after a restart, or are reported', async () => {
    const { jobs, report, ranWithin, ranAfterRestart } = await importLeftBy(library, 'killed');
    expect(reasonsOf(report)).toEqual(
      mentioning({
        threw: DECLINED,
        'called fail': DECLINED,
        'called fail and save': DECLINED,
        'succeeded, then called fail': DECLINED,
        'repeat with its next run cleared': 'has not reached an end',
        'repeat that is unreadable': 'unreadable',
        'last repeat threw': DECLINED,
        // In Agenda 6, `save` erases the lock and the record of the last run.
        ...(isSix
          ? {
              'succeeded, and was saved again': 'no time to',
              'cut off after fail and save': 'no time to',
            }
          : { 'last repeat succeeded': '`endDate`', 'last repeat cut off': '`endDate`' }),
      }),
    );
    const ran = await ranWithin('11m');
    const ranLater = await ranWithin('50m');
    const accounted = [...ran, ...ranLater, ...Object.keys(reasonsOf(report))];
    const finished = jobs.map(({ name }) => name).filter((name) => !accounted.includes(name));
    expect([report.finished, finished.sort()]).toEqual([
      3,
      isSix
        ? ['last repeat succeeded', 'succeeded', 'threw, then succeeded']
        : ['succeeded', 'succeeded, and was saved again', 'threw, then succeeded'],
    ]);
    // Each start of Pulse also runs a repeating job whose runs all succeeded, due or not.
    const owed = ranAfterRestart.filter((name) => name !== 'repeat between runs');
    expect(ran).toEqual(owed.filter((name) => !(name in reasonsOf(report))));
    expect(ran).toEqual(expect.arrayContaining(['overdue', 'cut off', 'cut off in a retry']));
    expect(ranLater).toEqual(
      expect.arrayContaining([
        'due later',
        'waits for a retry',
        'repeat that threw',
        'repeat cut off',
      ]),
    );
  });

  it('are never finished if `stop` cut them off', async () => {
    const { report, ranWithin, ranAfterRestart } = await importLeftBy(library, 'stopped');
    expect(report.finished).toBe(0);
    expect(await ranWithin('11m')).toEqual(ranAfterRestart);
    // Agenda 5 and Pulse clear the lock of a job that is running, and then never run it again.
    expect(reasonsOf(report)['cut off']).toEqual(
      isSix ? undefined : expect.stringContaining(INTERRUPTED),
    );
  });
});

describe('a job with no next run', () => {
  const ran = { nextRunAt: null, lastRunAt: at(-MINUTE), lastFinishedAt: at(-MINUTE + 9) };
  const daily = { ...ran, repeatInterval: '1 day' };
  const nightly = { ...ran, repeatInterval: '0 3 * * *', repeatTimezone: 'UTC' };
  const failure = (time) => ({ failedAt: at(time), failReason: 'Card declined' });
  const endOfAgenda5 = {
    ...nightly,
    ...WRITTEN_BY['Agenda 5'],
    endDate: at(-1),
    failedAt: ran.lastRunAt,
    failReason: 'failed to calculate nextRunAt due to invalid repeat interval',
  };

  async function verdictOn(fields) {
    const { pitstop } = await bootFake();
    const report = await importAgenda(pitstop, listing([job('a', fields)]));
    return report.finished === 1 ? 'finished' : report.skipped[0]?.reason;
  }

  it.each([
    ['ended in the millisecond of its start', { ...ran, lastFinishedAt: ran.lastRunAt }],
    ['failed just before its last start', { ...ran, ...failure(-MINUTE - 1), failCount: 1 }],
    ['has an empty interval', { ...ran, repeatInterval: '' }],
    ['ends just before its next interval', { ...daily, endDate: at(DAY - MINUTE - 1) }],
    ['ends just before the next time of its pattern', { ...nightly, endDate: at(3 * HOUR - 1) }],
    ['has reached an end that Agenda 5 records as a failure', endOfAgenda5],
  ])('is finished if it %s', async (_, fields) => {
    expect(await verdictOn(fields)).toBe('finished');
  });

  it.each([
    ['failed in the millisecond of its start', { ...ran, ...failure(-MINUTE) }, DECLINED],
    ['was failed after its end', { ...ran, ...failure(-1) }, DECLINED],
    ['has a failure with no time', { ...ran, failReason: 'Card declined' }, DECLINED],
    ['has only a count of failures', { ...ran, failCount: 1 }, 'It has failed'],
    ['has an end and no start', { ...ran, lastRunAt: null }, 'no time to'],
    ['started again after its last end', { ...ran, lastRunAt: at(-1) }, INTERRUPTED],
    [
      'has an end and an unreadable interval',
      { ...endOfAgenda5, repeatInterval: '5m' },
      'unreadable',
    ],
    ['repeats by `repeatAt`', { ...ran, repeatAt: '3:30pm' }, '`repeatAt`'],
    ['skips every day', { ...daily, skipDays: [0, 1, 2, 3, 4, 5, 6] }, '`skipDays`'],
    ['ends at its next interval', { ...daily, endDate: at(DAY - MINUTE) }, 'not reached an end'],
    ['ends at the next time of its pattern', { ...nightly, endDate: at(3 * HOUR) }, 'not reached'],
    ['failed its last run before an end', { ...daily, endDate: at(-1), ...failure(-9) }, DECLINED],
    [
      'is past an end that Agenda 5 ignores',
      { ...daily, ...WRITTEN_BY['Agenda 5'], endDate: at(-1) },
      '`endDate`',
    ],
    [
      'was cut off before its end in Agenda 5',
      { ...endOfAgenda5, lastFinishedAt: ran.lastRunAt },
      INTERRUPTED,
    ],
  ])('is skipped if it %s', async (_, fields, cause) => {
    expect(await verdictOn(fields)).toContain(cause);
  });

  it('runs once when its lock expires, unless it is disabled', async () => {
    const locked = { ...ran, lockedAt: at(-MINUTE), lastFinishedAt: null };
    const { pitstop, tester } = await bootFake({ providers: [handler('default', () => {})] });
    const jobs = [
      job('cut off', locked),
      job('last of its repeats', { ...daily, ...locked, endDate: at(MINUTE) }),
      job('disabled', { ...locked, disabled: true }),
    ];
    await importAgenda(pitstop, listing(jobs));
    expect(offsets(await tester.advance('3d'))).toEqual([9 * MINUTE, 9 * MINUTE]);
    expect((await pitstop.list()).items).toMatchObject([{ id: 'agenda:disabled', paused: true }]);
  });
});
