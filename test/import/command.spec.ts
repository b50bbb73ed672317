import { run } from '../../src/import/command/run.js';
import { boot, times } from '../support/app.js';
import { postgresTable, sqlitePath } from '../support/backends.js';
import { describeMongo, mongoUri } from '../support/mongo.js';
import { sourceOf } from './support.js';

const job = (_id, more = {}) => ({ _id, name: 'mail', nextRunAt: new Date('2100-01-01'), ...more });

async function pitstop(line, { isTTY = false } = {}) {
  const printed = { out: '', error: '' };
  const [stdout, stderr] = ['out', 'error'].map((name) => ({
    isTTY,
    write: (text) => (printed[name] += text),
  }));
  const code = await run(line.split(' ').filter(Boolean), stdout, stderr);
  return { code, ...printed };
}

describeMongo('the command', () => {
  it('groups skipped jobs by reason, fails if anything was skipped, and can be run again', async () => {
    const failed = {
      nextRunAt: null,
      failedAt: new Date(1),
      lastFinishedAt: new Date(1),
      failReason: '\x1b[2Jno',
    };
    const cron = job('cron', { repeatInterval: '0 9 * * *' });
    const { uri } = await sourceOf([job('a'), cron, ...times(5, (n) => job(n, failed))]);
    const line = `import agenda --from ${uri} --to ${uri}`;

    const dry = await pitstop(`${line} --dry-run`, { isTTY: true });
    expect(dry.error).toContain(`[${'#'.repeat(30)}] 7 of 7`);
    expect([dry.code, dry.out.split('\n')]).toEqual([
      1,
      [
        'This was a dry run, and no message was stored.',
        '1 imported, 0 stored already, 0 finished, 6 skipped.',
        ...['', '5 skipped: It has failed: "\\u001b[2Jno".', '  "0", "1", "2", and others'],
        ...['', expect.stringMatching(/^1 skipped: .*time zone/), '  "cron"', ''],
      ],
    ]);
    await pitstop(line);
    const { out, error } = await pitstop(`${line} --time-zone Europe/Paris --json`);
    expect([JSON.parse(out), error]).toMatchObject([
      { imported: 1, kept: 1, skipped: { length: 5 } },
      '',
    ]);
  });

  it.each(['mongo', 'postgres', 'sqlite'])('imports the original into %s', async (type) => {
    const { uri: from } = await sourceOf(
      [{ _id: 'a', msg: {}, ready: new Date('2100-01-01') }],
      'old',
    );
    const { uri, table } = await postgresTable();
    const place: any = {
      mongo: { uri: mongoUri() },
      postgres: { uri },
      sqlite: { path: sqlitePath() },
    }[type];
    const to = `--to ${place.uri ?? `sqlite:${place.path}`} --to-collection ${table}`;
    const { code, error } = await pitstop(
      `import original --from ${from} --from-collection old ${to} --topic mail`,
    );
    const app = await boot({ options: { type, ...place, collection: table } });
    expect([code, error, await app.pitstop.get('a')]).toMatchObject([0, '', { topic: 'mail' }]);
  });

  it('says what is wrong, and never prints a password', async () => {
    const { uri } = await sourceOf([job('a')], 'pulseJobs');
    const secret = (password) => uri.replace('://', `://app:${password}@`);
    const { uri: postgres } = await postgresTable();
    const wrong = {
      '': 'Give `import agenda` or',
      [`import agenda ${secret('hunter2')}`]: 'and then only options',
      [`import agenda --form ${secret('hunter2')}`]: "Unknown option '--form'",
      [`import agenda --from mongodb://app:hunter2@127.0.0.1:1 --to ${uri}`]:
        "with its database's name",
      [`import agenda --from ${uri}`]: '--to takes',
      [`import agenda --from ${uri} --to ${uri} --topic a`]: '--topic is for',
      [`import original --from ${uri} --to ${uri}`]: 'are one collection',
      [`import agenda --from ${uri} --to ${uri}`]: 'no collection "agendaJobs". It has "pulseJobs"',
      [`import agenda --from ${secret('hunter2')} --to ${uri}`]: 'Authentication failed',
      [`import agenda --from ${secret('a%hunter2')} --to ${uri}`]: 'URI',
      [`import agenda --from ${uri} --from-collection pulseJobs --to ${secret('hunter2')}`]:
        'Authentication failed',
      [`import agenda --from ${uri} --from-collection pulseJobs --to ${postgres.replace(/\/\/[^@]*@/, '//nobody:hunter2@')}`]:
        'nobody',
    };
    for (const [line, cause] of Object.entries(wrong)) {
      const { code, out, error } = await pitstop(line);
      expect([code, out, error, error.includes('hunter2')]).toEqual([
        2,
        '',
        expect.stringContaining(cause),
        false,
      ]);
    }
    expect(await pitstop('--help')).toMatchObject({
      code: 0,
      out: expect.stringContaining('--dry-run'),
    });
  });
});
