import { expectDelivery, handler, next } from '../../support/app.js';
import { describeMongo } from '../../support/mongo.js';
import { describeIf, servers } from '../../support/servers.js';
import { bootOnMongo } from './support.js';

const providers = [handler('default', () => {})];
const loopTime = servers.shape === 'standalone' ? undefined : '1 day';

describeMongo('wake-ups', () => {
  it('follow a store, move, revive or resume in another process, with no leasing loop unless standalone', async () => {
    let failing = false;
    const consumer = await bootOnMongo({
      options: { loopTime, retry: { attempts: 1 } },
      providers: [handler('default', () => failing && Promise.reject('no'))],
    });
    const { pitstop } = await bootOnMongo({ uri: consumer.uri });
    const after = async (name, act) => {
      const seen = next(consumer.events, name);
      await act();
      expect(await seen).toMatchObject([{ id: 'a' }]);
    };
    const store = (options) => pitstop.store({ id: 'a' }, options);

    await after('acked', () => store({}));
    await after('acked', () => store({ in: '1h' }).then(() => store({ in: 10 })));
    await after('acked', () => store({ in: '1h' }).then(() => pitstop.runNow('a')));
    await after('acked', () =>
      pitstop
        .pause('default')
        .then(() => store({}))
        .then(() => pitstop.resume('default')),
    );
    failing = true;
    await after('dead', () => store({}));
    failing = false;
    await after('acked', () => pitstop.retryDead());
  });
});

describeIf(servers.mongod && !['standalone', 'sharded'].includes(servers.shape))(
  'a change stream',
  () => {
    it('is reopened after it ends', async () => {
      const consumer = await bootOnMongo({ options: { loopTime: '1 day' }, providers });
      const { pitstop } = await bootOnMongo({ uri: consumer.uri });
      await expectDelivery(consumer, pitstop);
      const broken = next(consumer.events, 'storageError');
      await consumer.messages.drop();
      await broken;
      for (let round = 0; round < 2; round++) await expectDelivery(consumer, pitstop);
    });
  },
);
