import { itWithReleases } from '../../support/load-release.js';
import { stores } from '../stores.js';
import { Fleet, STEP } from './fleet.js';
import { handlerMakers, old, present } from './versions.js';

const headers = { tenant: 'a' };

for (const { name, describe, create } of stores) {
  describe(`headers beside 0.2.0, on ${name}`, () => {
    itWithReleases('are carried along by it, and dropped by its replace', async () => {
      const fleet = new Fleet(await create());
      const delivered = [];
      const fail = (message) => {
        delivered.push(message);
        throw new Error('No luck');
      };
      const { onMessage } = handlerMakers(old);
      const retry = { delays: ['1h'] };
      const older = await fleet.join(old, [onMessage('default', { retry }, fail)]);
      const { pitstop } = await fleet.join(present, []);

      await pitstop.storeMany([
        { message: { id: 'retried' }, headers },
        { message: { id: 'keyed' }, key: 'k', headers },
        { message: { id: 'schedule' }, every: STEP, limit: 1, retry: { attempts: 1 }, headers },
        { message: { id: 'replaced' }, in: '1 day', headers },
      ]);
      await older.pitstop.store({ id: 'replaced' }, { in: '1 day' });
      const failed = async () => (await pitstop.list()).items.filter((each) => each.lastError);
      await fleet.stepUntil(async () => (await failed()).length === 3);

      expect(delivered).toEqual(
        expect.arrayContaining([{ id: 'retried' }, { id: 'keyed' }, { id: 'schedule' }]),
      );
      expect((await failed()).map((each) => each.headers)).toEqual([headers, headers, headers]);
      expect(await pitstop.get('replaced')).not.toHaveProperty('headers');
    });
  });
}
