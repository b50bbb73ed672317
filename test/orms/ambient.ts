// Pitstop finds the transaction of `@Transactional()` by itself.
import { Injectable } from '@nestjs/common';
import { ClsPluginTransactional, Transactional, TransactionHost } from '@nestjs-cls/transactional';
import { TransactionalAdapterTypeOrm } from '@nestjs-cls/transactional-adapter-typeorm';
import { ClsModule } from 'nestjs-cls';
import { OnDeferredMessage, PitstopModule, PitstopService } from '../../src/index.js';
import { boot, deferred, next } from '../support/app.js';
import { ORMS } from './clients.mjs';
import { newPlace, ROLL_BACK, storedIds, useOrm } from './support.js';

describe('with `@Transactional()`', () => {
  const orm = useOrm(ORMS.TypeORM);

  async function start() {
    const place = await newPlace();

    @Injectable()
    class Service {
      constructor(
        private readonly host: TransactionHost<any>,
        readonly pitstop: PitstopService,
      ) {}

      @Transactional()
      async inTransaction(work) {
        return work();
      }

      @Transactional()
      async write(id) {
        await this.host.tx.query(place.insert(id));
      }

      @OnDeferredMessage('once', { transactional: true })
      async once(_, { attempt }) {
        await this.write(`attempt ${attempt}`);
        await this.pitstop.store({ id: `attempt ${attempt}` }, {});
        if (attempt === 1) throw new Error('No luck');
      }

      @OnDeferredMessage('wrapped', { steps: true })
      @Transactional()
      async wrapped(_, { step, sleep }) {
        await step('write', () => this.write('wrapped'));
        await sleep('a while', 1);
      }

      @OnDeferredMessage('in steps', { steps: true })
      async inSteps(_, { step, sleep }) {
        await step('write', () => this.write('in a step'));
        await sleep('a while', 1);
      }
    }

    const source = {
      module: class Source {},
      providers: [{ provide: 'source', useValue: orm.root }],
      exports: ['source'],
    };
    const adapter = new TransactionalAdapterTypeOrm({ dataSourceToken: 'source' });
    const plugin = new ClsPluginTransactional({ imports: [source], adapter });
    const root = PitstopModule.forRootAsync({
      inject: [TransactionHost],
      useFactory: (host) => ({
        ...(place.options as object),
        transactions: {
          current: () => (host.isTransactionActive() ? host.tx : undefined),
          run: (work) => host.withTransaction(() => work(host.tx)),
        },
      }),
    });
    const imports = [ClsModule.forRoot({ global: true, plugins: [plugin] }), root];
    const app = await boot({ imports, providers: [Service], options: null });
    return { ...app, ...place, service: app.app.get(Service) };
  }

  it('a call joins the transaction, unless it has `session: null`', async () => {
    const { pitstop, service } = await start();
    await service.inTransaction(() => pitstop.store({ id: 'committed' }, {}));
    const failing = service.inTransaction(async () => {
      await pitstop.store({ id: 'rolled back' }, pitstop.now());
      await pitstop.storeMany([{ message: {} }]);
      await pitstop.notify('committed', 'go');
      await pitstop.remove('committed');
      await pitstop.store({ id: 'outside' }, { session: null });
      throw ROLL_BACK;
    });
    await expect(failing).rejects.toBe(ROLL_BACK);
    expect(await storedIds(pitstop)).toEqual(['committed', 'outside']);
    expect((await pitstop.get('committed')).timeline).toEqual([]);
  });

  it('a store that runs after the transaction has ended goes on outside it', async () => {
    const { pitstop, service } = await start();
    const ended = deferred();
    let late;
    const failing = service.inTransaction(() => {
      late = ended.promise.then(() => pitstop.store({ id: 'late' }, {}));
      throw ROLL_BACK;
    });
    await expect(failing).rejects.toBe(ROLL_BACK);
    ended.resolve();
    await late;
    expect(await storedIds(pitstop)).toEqual(['late']);
  });

  it('a store that a nested method makes after that end is refused', async () => {
    const { pitstop, service } = await start();
    const ended = deferred();
    let late;
    const storeLater = () => void (late = ended.promise.then(() => pitstop.store({}, {})));
    await service.inTransaction(() => service.inTransaction(storeLater));
    ended.resolve();
    await expect(late).rejects.toThrow('has ended');
    expect(await storedIds(pitstop)).toEqual([]);
  });

  it("the services that a transactional handler calls join the handler's transaction", async () => {
    const { pitstop, events, effects } = await start();
    await Promise.all([next(events, 'acked'), pitstop.store({}, { topic: 'once' })]);
    expect([await effects(), await storedIds(pitstop)]).toEqual([['attempt 2'], ['attempt 2']]);
  });

  it('a wrapped handler with steps is dead at its wait, and one with a transaction in each step is not', async () => {
    const { pitstop, events, effects, logs } = await start();
    const ends = Promise.all([next(events, 'dead'), next(events, 'acked')]);
    await pitstop.storeMany(['wrapped', 'in steps'].map((topic) => ({ topic, message: {} })));
    const [[dead], [acked]] = await ends;
    expect([dead.topic, acked.topic]).toEqual(['wrapped', 'in steps']);
    expect(dead.error.message).toMatch(/inside a transaction.*open one inside each step/);
    expect(await effects()).toEqual(['in a step']);
    expect(logs.filter((line) => line.includes('A step of topic'))).toEqual([
      expect.stringMatching(/^warn: .*"wrapped" began inside a transaction/),
    ]);
  });
});
