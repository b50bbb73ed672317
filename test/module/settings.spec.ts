import { jest } from '@jest/globals';
import { Logger } from '@nestjs/common';
import { MemoryStorage, PitstopModule } from '../../src/index.js';
import { PitstopTester } from '../../src/testing/index.js';
import {
  at,
  boot,
  bootFake,
  DAY,
  handler,
  HELD,
  holding,
  HOUR,
  MINUTE,
  offsets,
  outcomes,
  T0,
  times,
} from '../support/app.js';
import { itWithReleases, released } from '../support/released.js';

const report = (options = {}, handle = () => undefined) => [handler('report', handle, options)];
const scheduleOf = async ({ pitstop }) => (await pitstop.get('pitstop:schedule:report'))?.schedule;

describe('`topics`', () => {
  it.each([
    [
      { cron: '0 9 * * *', timeZone: 'Europe/Paris' },
      { cron: '0 7 * * *' },
      { cron: '0 7 * * *', timeZone: 'Europe/Paris' },
    ],
    [{ cron: '0 9 * * *' }, { every: '1h' }, { cron: null, every: '1 hour' }],
    [
      { every: '1h', missed: 'all' },
      { cron: '@daily' },
      { cron: '@daily', every: null, missed: 'all' },
    ],
    [{ every: '1h' }, { cron: undefined, missed: 'skip' }, { every: '1 hour', missed: 'skip' }],
    [{ timeZone: 'Asia/Tokyo' }, { cron: '@daily' }, { cron: '@daily', timeZone: 'Asia/Tokyo' }],
    [{}, { cron: '@daily' }, { cron: '@daily' }],
  ])('merges the schedule %j of a decorator with the override %j', async (own, set, expected) => {
    const app = await bootFake({ providers: report(own), options: { topics: { report: set } } });
    expect(await scheduleOf(app)).toMatchObject(expected);
  });

  it.each(['report', '*'])('overrides single options of a decorator for %j', async (topic) => {
    const held = holding();
    const own = { concurrency: 1, timeout: '1m', retry: { attempts: 9, delay: '10s' } };
    const { pitstop, tester } = await bootFake({
      providers: [handler(topic, held.handle, own)],
      options: { topics: { report: { concurrency: '3', retry: { attempts: '2' } } } },
    });
    await pitstop.storeMany(times(3, () => ({ message: {}, topic: 'report' })));
    const happened = await tester.advance('5m', HELD);
    expect(offsets(happened).slice(0, 3)).toEqual([0, 0, 0]);
    expect(offsets(happened)[3]).toBeGreaterThanOrEqual(70_000);
    expect(outcomes(happened)).toEqual([...times(3, () => 'nacked'), ...times(3, () => 'dead')]);
  });

  it('gives each topic leases of its own length, and renews them in time', async () => {
    const [held, storage] = [holding(), new MemoryStorage()];
    const { pitstop, tester } = await bootFake({
      storage,
      providers: [
        handler('a', held.handle),
        handler('b', held.handle, { lockTime: '1m' }),
        handler('c', held.handle),
      ],
      options: { topics: { a: { lockTime: 300 } } },
    });
    await pitstop.storeMany(['a', 'b', 'c'].map((id) => ({ message: { id }, topic: id })));
    await tester.advance(0, HELD);
    const leases = await Promise.all(['a', 'b', 'c'].map((id) => storage.get(id)));
    expect(leases.map(({ leaseEnd }) => leaseEnd - T0)).toEqual([300, MINUTE, 15 * MINUTE]);
    expect(await tester.advance('70s', HELD)).toEqual([]);
    expect(held.calls).toHaveLength(3);
  });

  it.each([false, 'false'])(
    'with cron: %j leaves the schedule to other processes',
    async (cron) => {
      const tester = new PitstopTester({ now: T0 });
      const ran = [];
      const replica = (name, options) =>
        boot({
          tester,
          options,
          providers: report({ cron: '@hourly' }, () => void ran.push(name)),
        });
      const web = await replica('web', { topics: { report: { cron } } });
      expect(await scheduleOf(web)).toBeUndefined();

      const worker = await replica('worker', {});
      await tester.advance('3h');
      expect(ran).toEqual(['worker', 'worker', 'worker']);

      await worker.close();
      await web.pitstop.store({}, { topic: 'report', at: at(200 * DAY) });
      expect(offsets(await tester.advance('1 year'))).toEqual([200 * DAY]);
      expect(await web.pitstop.get('pitstop:schedule:report')).toMatchObject({
        dueAt: at(4 * HOUR),
        attempts: 0,
      });
    },
  );

  it.each([
    [
      { report: { crno: '@daily' } },
      /`topics` for "report": Unknown option "crno". Did you mean `cron`/,
    ],
    [{ report: { cron: 'often' } }, /`topics` for "report": `cron` is "often"/],
    [{ report: { cron: '@daily', every: '1h' } }, /cannot be combined/],
    [{ report: { lockTime: '60' } }, /`lockTime` is "60", which has no unit/],
    [{ '*': {} }, /it stands for every topic/],
    [['report'], /`topics` must be an object/],
  ])('refuses %j', async (topics, cause) => {
    await expect(bootFake({ providers: report(), options: { topics } })).rejects.toThrow(cause);
  });

  itWithReleases('names what a backend lacks for cron: false', async () => {
    const options = { storage: new released.MemoryStorage(), topics: { report: { cron: false } } };
    await expect(boot({ options })).rejects.toThrow('needs a backend with `claimsExcept`');
  });

  it('warns of a topic name that looks like a typo of a handled topic', async () => {
    const { logs } = await bootFake({
      providers: report(),
      options: { topics: { reports: {}, other: {} } },
    });
    expect(logs).toEqual([expect.stringMatching(/"reports".*Did you mean "report"/)]);
  });
});

it('numbers and flags may be text, from forRootAsync too', async () => {
  const useFactory = () => ({ concurrency: ' 2 ', autoStart: 'False', maxMessageSize: '100' });
  const held = holding();
  const { pitstop, tester } = await bootFake({
    options: null,
    imports: [PitstopModule.forRootAsync({ useFactory })],
    providers: [handler('default', held.handle)],
  });
  await expect(pitstop.store({ text: 'x'.repeat(100) }, {})).rejects.toThrow('100 bytes');
  await pitstop.storeMany(times(3, () => ({ message: {} })));
  await tester.advance('1s', HELD);
  expect(held.calls).toHaveLength(0);
  await pitstop.start();
  await tester.advance('1s', HELD);
  expect(held.calls).toHaveLength(2);
});

it("now() is the tester's time", async () => {
  const { pitstop, tester } = await bootFake();
  await tester.advance('1h');
  expect(pitstop.now()).toEqual(at(HOUR));
});

it('boot logs one line, with the backend, the topics and the schedules', async () => {
  const log = jest.spyOn(Logger.prototype, 'log');
  const providers = [
    ...report({ cron: '0 9 * * *', timeZone: 'Europe/Paris' }),
    handler('a\nb', () => {}),
  ];
  await boot({ options: { type: 'memory' }, providers });
  expect(log.mock.calls.map(([text]) => text).filter((text) => /Topics/.test(text))).toEqual([
    'Started on memory. Topics: "report", "a\\nb". Schedules: "report" (0 9 * * *, Europe/Paris).',
  ]);
  log.mockRestore();
});

it('a testing module that is then made an application delivers once', async () => {
  const ran = [];
  const { app, pitstop, tester } = await bootFake({
    providers: report({ every: '1h' }, () => void ran.push(1)),
  });
  const application = await app.createNestApplication({ logger: false }).init();
  await pitstop.store({}, { topic: 'report' });
  await tester.advance('1h');
  expect(ran).toHaveLength(2);
  await application.close();
});
