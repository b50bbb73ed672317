// The options about time beside each other, snoozes and steps.
import { SnoozeError } from '../../../src/index.js';
import { handler, offsets, outcomes } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { bootFleet, stepsHandler } from '../support.js';

for (const backend of backends) {
  backend.describe(`options about time, on ${backend.name}`, () => {
    it('let expiresAfter count from the latest store when the cap of maxWait is long past', async () => {
      const { store, pass, pitstop } = await bootFleet(backend, () => [
        handler('default', () => {}),
      ]);
      const debounce = { in: '30s', maxWait: '1m', expiresAfter: '5m' };
      await pitstop.pause('default');
      await store(['a'], debounce);
      await pass('1h');
      await store(['a'], debounce);
      await pass('4m');
      await pitstop.resume('default');
      expect(outcomes(await pass())).toEqual(['acked']);
    });

    it('count maxWait anew once a message with steps has begun to wait', async () => {
      const { store, pass } = await bootFleet(backend, () => [
        stepsHandler(({ sleep }) => sleep('a day', '1 day')),
      ]);
      const debounce = { topic: 'flow', in: '30s', maxWait: '1m' };
      await store(['a'], debounce);
      await pass('1h');
      await store(['a'], debounce);
      expect(offsets(await pass('1m'))).toEqual([3_630_000]);
    });

    it('count an occurrence towards limit if it was snoozed before it expired', async () => {
      const snooze = () => Promise.reject(new SnoozeError('10m'));
      const { store, pass, pitstop } = await bootFleet(backend, () => [handler('default', snooze)]);
      await store(['a'], { every: '1h', limit: 2, expiresAfter: '5m' });
      expect(outcomes(await pass('5h'))).toEqual(['snoozed', 'expired', 'snoozed', 'expired']);
      expect(await pitstop.get('a')).toBeNull();
    });
  });
}
