import { Test } from '@nestjs/testing';
import { TerminusModule } from '@nestjs/terminus';
import { of } from 'rxjs';
import { PitstopService, UnrecoverableError } from '../../src/index.js';
import { PitstopTester } from '../../src/testing/index.js';
import { bootFake, DAY, handler, HOUR, MINUTE, offsets, outcomes } from '../support/app.js';
import { environment, printed, provide, type Runs } from './support.js';

/** The status with which an example's dashboard answers a user of this role, or a stranger. */
async function statusAt(path, AppModule, ...roles) {
  const builder = Test.createTestingModule({ imports: [AppModule] });
  const module = await new PitstopTester().install(builder).compile();
  const app = module.createNestApplication({ logger: false, forceCloseConnections: true });
  app.use((request, _, next) => ((request.user = { role: request.headers.role }), next()));
  try {
    await app.listen(0, '127.0.0.1');
    const url = `${await app.getUrl()}/${path}/api/stats`;
    const answers = await Promise.all(roles.map((role) => fetch(url, { headers: { role } })));
    return answers.map(({ status }) => status);
  } finally {
    await app.close();
  }
}

export const references: Runs = {
  async 'dashboard 1'(load) {
    const { AppModule } = await load();
    expect(await statusAt('pitstop', AppModule, 'operator', 'customer')).toEqual([200, 403]);
  },

  async 'dashboard 2'(load) {
    const { AppModule } = await load();
    await expect(statusAt('ops/jobs', AppModule)).rejects.toThrow('guards');
    environment({ STAGE: 'local' });
    expect(await statusAt('ops/jobs', AppModule, 'customer')).toEqual([200]);
  },

  async 'dashboard 3'(load) {
    const { AppModule } = await load();
    const module = Test.createTestingModule({ imports: [AppModule] });
    const app = (await new PitstopTester().install(module).compile()).createNestApplication({
      logger: false,
      forceCloseConnections: true,
    });
    await app.listen(0, '127.0.0.1');
    try {
      const options = { id: 'a', topic: 'payment', headers: { tenant: 'SECRET' } };
      await app.get(PitstopService).store({ card: 'SECRET' }, options);
      const text = await (await fetch(`${await app.getUrl()}/pitstop/api/messages/a`)).text();
      expect(text).toContain('hidden');
      expect(text).not.toContain('SECRET');
    } finally {
      await app.close();
    }
  },

  async 'handlers 1'(load) {
    const { pitstop, advance } = await provide(load, (call) => [500, 429, 410][call]);
    await pitstop.store({ url: 'https://shop.example' }, { topic: 'webhook' });
    expect(outcomes(await advance('1h'))).toEqual(['nacked', 'snoozed', 'dead']);
  },

  async 'handlers 2'(load) {
    const { pitstop, advance, lines } = await provide(load);
    await pitstop.store({ id: 'a' }, { topic: 'invoice' });
    await advance(0);
    expect(lines).toEqual(['Handled a']);
  },

  async 'handlers 3'(load) {
    const emitted = [];
    const queue = { provide: 'QUEUE', useValue: { emit: (...event) => of(emitted.push(event)) } };
    const { pitstop, advance } = await provide(load, undefined, [queue]);
    await pitstop.store({ id: 'a' }, { topic: 'reminder' });
    expect([outcomes(await advance(0)), emitted]).toEqual([
      ['acked'],
      [['reminder.due', { id: 'a' }]],
    ]);
  },

  async 'handlers 7'(load) {
    const [{ printUntilLast }, lines, { pitstop }] = [await load(), printed(), await bootFake()];
    await pitstop.store({ id: 'a' }, { topic: 'email' });
    await pitstop.store({ id: 'b', last: true }, { topic: 'email' });
    await printUntilLast(pitstop);
    expect([lines.length, (await pitstop.list()).items]).toEqual([2, []]);
  },

  async 'messages 1'(load) {
    const { example, advance, lines } = await provide(load);
    await expect(example.signUp('nobody')).rejects.toThrow('must be an email');
    await example.signUp('new@readers.example');
    expect([offsets(await advance('1 week')), lines]).toEqual([
      [DAY],
      ['Welcome, new@readers.example'],
    ]);
  },

  async 'monitoring 1'(load) {
    const failing = handler('mail', () =>
      Promise.reject(new UnrecoverableError('No such address')),
    );
    const [{ pitstop, advance }, lines] = [
      await provide(load, undefined, [failing]),
      printed('error'),
    ];
    await pitstop.store({ id: 'a' }, { topic: 'mail' });
    await advance(0);
    expect(lines).toEqual([expect.stringMatching(/^Gave up on mail a .*No such address/)]);
  },

  async 'monitoring 2'(load) {
    const { HealthController } = await load();
    const { app } = await bootFake({ imports: [TerminusModule], controllers: [HealthController] });
    expect(await app.get(HealthController).check()).toMatchObject({
      info: { pitstop: { status: 'up' } },
    });
  },

  async 'reference 2'(load) {
    environment({ JOBS: '3', REPORT_CRON: '0 9 * * *' });
    const [imports, providers] = [[(await load()).pitstop], [handler('report', () => {})]];
    const { tester } = await bootFake({ imports, providers, options: null });
    expect(offsets(await tester.advance('1 day'))).toEqual([9 * HOUR]);
  },

  async 'scheduling 1'(load) {
    const [{ plan }, { pitstop }] = [await load(), await bootFake()];
    const days = (await plan(pitstop)).map((date) => date.toISOString().slice(8, 13));
    expect(days).toEqual(['01T08', '04T08', '05T08', '06T08', '07T08']);
    const { items } = await pitstop.list();
    expect([items.length, offsets(items, 'dueAt')]).toEqual([
      6,
      expect.arrayContaining([15 * MINUTE]),
    ]);
  },

  async 'scheduling 2'(load) {
    const { startBilling } = await load();
    const { pitstop, tester } = await bootFake({ providers: [handler('default', () => {})] });
    await startBilling(pitstop, '7', new Date(+pitstop.now() - HOUR));
    expect(offsets(await tester.advance('40 days'), 'dueAt')).toEqual([-HOUR, 31 * DAY - HOUR]);
  },

  async 'scheduling 3'(load) {
    const { changePayload } = await load();
    const { pitstop, tester } = await bootFake({ providers: [handler('default', () => {})] });
    const plain = { cron: '0 9 * * *', timeZone: 'Europe/Paris', limit: 3 };
    const terms = { expiresAfter: '1h', jitter: '1m' };
    await pitstop.store({}, { id: 'a', ...plain });
    await pitstop.store(
      {},
      { id: 'b', ...plain, ...terms, priority: 'high', retry: { delays: [9] } },
    );
    await tester.advance('2 days');
    for (const id of ['a', 'b']) {
      const before = await pitstop.get(id);
      await changePayload(pitstop, id, { n: 2 });
      expect(await pitstop.get(id)).toEqual({ ...before, message: { n: 2 } });
    }
  },

  async 'scheduling 4'(load) {
    const { advance } = await provide(load);
    expect(offsets(await advance('2 days'))).toEqual([8 * HOUR, 32 * HOUR]);
  },
};
