import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { jest } from '@jest/globals';
import { Test } from '@nestjs/testing';
import { PitstopModule, PitstopService } from 'nestjs-pitstop';
import { describeMongo, mongoUri } from '../support/mongo.js';
import { buildLibrary, ScriptedApps } from './scripted-app.js';

const HOUR = 3_600_000;
jest.setTimeout(180_000);

let build;
let apps: ScriptedApps;
let producer;

/** Stores and reads from this process, which delivers nothing. */
async function connect(options): Promise<PitstopService> {
  const imports = [PitstopModule.forRoot({ ...options, autoStart: false })];
  producer = await (await Test.createTestingModule({ imports }).compile()).init();
  return producer.get(PitstopService);
}

const startMany = (length, options) =>
  Promise.all(Array.from({ length }, () => apps.start({ options })));

beforeAll(async () => {
  build = await buildLibrary();
});
afterAll(() => build?.dispose());

beforeEach(() => {
  apps = new ScriptedApps(build.folder);
});
afterEach(async () => {
  await apps.killAll();
  await producer?.close();
  producer = undefined;
});

async function expectThreeToShare(options) {
  const pitstop = await connect(options);
  const three = await startMany(3, { ...options, concurrency: 5 });
  // Slow enough that no one process is done before the others have looked.
  const entries = Array.from({ length: 1_500 }, (_, id) => ({ message: { id, takes: 5 }, in: 0 }));
  await pitstop.storeMany(entries);
  await apps.until(() => apps.said('acked').length >= 1_500);

  for (const app of three) app.kill('SIGTERM');
  await Promise.all(three.map((app) => app.ended));
  const runs = apps.said('start');
  expect(runs).toHaveLength(1_500);
  expect(new Set(runs.map(({ id }) => id)).size).toBe(1_500);
  expect(new Set(runs.map(({ by }) => by)).size).toBe(3);
  expect((await pitstop.list()).items).toEqual([]);
}

describe('processes on one SQLite file', () => {
  it('share 1,500 messages among three, and deliver each once', async () => {
    const path = join(build.folder, `${randomUUID()}.sqlite`);
    await expectThreeToShare({ type: 'sqlite', path, loopTime: 100 });
  });
});

describeMongo('processes on MongoDB', () => {
  let uri: string;
  beforeEach(() => {
    uri = mongoUri();
  });

  it('share 1,500 messages among three, and deliver each once', () => expectThreeToShare({ uri }));

  it('run a handler of 7 s once, under a lease of 3 s', async () => {
    const pitstop = await connect({ uri });
    await startMany(2, { uri, lockTime: '3s', loopTime: 200 });
    await pitstop.store({ id: 'long', takes: 7_000 }, { in: 0 });

    await apps.next('acked');
    expect(apps.said('start')).toMatchObject([{ id: 'long', attempt: 1 }]);
    expect(apps.said('leaseLost')).toEqual([]);
    expect(await pitstop.get('long')).toBeNull();
  });

  it('finish and ack a run on SIGTERM, which the next process never starts', async () => {
    const pitstop = await connect({ uri });
    const options = { uri, loopTime: 200, drainTime: '2m' };
    const old = await apps.start({ options });
    await pitstop.store({ id: 'running', waits: true }, { in: 0 });
    await apps.next('start');

    const fresh = await apps.start({ options });
    old.kill('SIGTERM');
    await apps.next('terminating');
    await pitstop.store({ id: 'meanwhile' }, { in: 0 });
    await apps.next('acked', { id: 'meanwhile' });
    old.release();

    expect(await old.ended).toBe('SIGTERM');
    expect(apps.said('acked', { by: old.by })).toMatchObject([{ id: 'running' }]);
    expect(await pitstop.get('running')).toBeNull();
    expect(apps.said('start')).toMatchObject([
      { id: 'running', by: old.by },
      { id: 'meanwhile', by: fresh.by },
    ]);
  });

  it('repeat the occurrence of a killed worker after its lease, and go on', async () => {
    const pitstop = await connect({ uri });
    const options = { uri, lockTime: '3s', loopTime: 200 };
    const both = await startMany(2, options);
    const schedule = { every: '1s', start: Date.now(), missed: 'all' } as const;
    await pitstop.store({ id: 'tick', waits: true }, schedule);
    const first = await apps.next('start');
    both[first.by].kill('SIGKILL');

    const next = await apps.next('start', { dueAt: first.dueAt + 1_000 });
    const { dueAt, deliveryKey } = first;
    const by = 1 - first.by;
    const [, again, third] = apps.said('start');
    expect(again).toMatchObject({ by, dueAt, deliveryKey, attempt: 2 });
    // The first claim came no earlier than the occurrence was due.
    expect(again.at).toBeGreaterThanOrEqual(dueAt + 3_000);
    expect(third).toBe(next);
    expect(third).toMatchObject({ by, attempt: 1 });
  });

  it.each([
    ['first', ['killer', 'w', 'x', 'y', 'z']],
    ['in the middle', ['a', 'b', 'killer', 'y', 'z']],
  ])(
    'bury a message that kills three of them, but none of the batch that it is in (%s)',
    async (_, ids) => {
      const pitstop = await connect({ uri });
      const options = { uri, lockTime: '2s', loopTime: 200, retry: { attempts: 3 } };
      const at = Date.now();
      await pitstop.storeMany(ids.map((id) => ({ message: { id, kills: id === 'killer' }, at })));

      // One process at a time, restarted as a supervisor would.
      for (let crashes = 0; crashes < 3; crashes++) {
        expect(await apps.spawn({ options }).ended).toBe('SIGKILL');
      }
      apps.spawn({ options });
      await apps.until(async () =>
        (await pitstop.list()).items.every(({ state }) => state === 'dead'),
      );

      expect(apps.said('start', { id: 'killer' }).map(({ attempt }) => attempt)).toEqual([1, 2, 3]);
      expect((await pitstop.list()).items).toMatchObject([{ id: 'killer', attempts: 3 }]);
      expect(new Set(apps.said('start').map(({ id }) => id))).toEqual(new Set(ids));
      // They did share its fate at first.
      expect(apps.said('start', { id: 'z' }).at(-1).attempt).toBeGreaterThan(1);
    },
  );

  it.each([
    ['ahead', HOUR],
    ['behind', -HOUR],
  ])('deliver on time with a clock that is an hour %s', async (_, skew) => {
    const pitstop = await connect({ uri });
    await apps.start({ options: { uri }, skew });
    const ready = await apps.next('ready');
    expect(Math.round((ready.clock - ready.at) / HOUR)).toBe(skew / HOUR);

    await pitstop.store({ id: 'later' }, { in: '30m' });
    const { dueAt } = await pitstop.store({ id: 'soon' }, { in: '1s' });
    await apps.next('acked', { id: 'soon' });

    expect(apps.said('start')).toMatchObject([{ id: 'soon' }]);
    const lateness = apps.said('start')[0].at - dueAt.getTime();
    expect(lateness).toBeGreaterThanOrEqual(0);
    // Sooner than the leasing loop would have found it.
    expect(lateness).toBeLessThan(25_000);
  });

  describe.each([
    ['its own', () => ({ options: { uri } })],
    ['a borrowed', () => ({ borrow: uri, options: {} })],
  ])('on %s connection', (_, settings) => {
    it.each(['twice', 'twice at once', 'during boot'])(
      'exit by themselves when closed %s',
      async (close) => {
        const app = apps.spawn({ ...settings(), close });
        expect({ ended: await app.ended, output: app.output }).toEqual({ ended: 0, output: '' });
        expect(apps.said('closed')).toHaveLength(1);
      },
    );
  });
});
