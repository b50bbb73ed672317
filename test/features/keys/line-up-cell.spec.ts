import { Arrivals } from '../../../src/features/keys/arrivals.js';
import { Format } from '../../../src/storage/formats.js';
import { times } from '../../support/app.js';
import { backends } from '../../support/backends.js';
import { ownKinds } from '../limits/support.js';
import { bootFleet } from '../support.js';

const BACKLOG = 2_600;
const topic: any = { name: 'default', route: { perKey: { concurrency: 1, ifDead: 'hold' } } };

for (const backend of backends) {
  backend.describe(`a backlog of arrivals, on ${backend.name}`, () => {
    it('is lined up by one process at a time, and by another once that has stopped', async () => {
      const { store, storage, runtime, tester } = await bootFleet(backend, () => []);
      await store(times(BACKLOG, (n) => ({ id: `m${n}`, key: `k${n % 10}` })));
      const { requests } = runtime;
      // On a clock that is known to be fake, processes do not take turns.
      const clock: any = { now: () => requests.clock.now() };
      const [first, second] = times(
        2,
        () => new Arrivals((request) => requests.send(request), topic, clock),
      );
      const arrivalsLeft = async () =>
        (await storage.peek({ topic: 'default', formats: [Format.arrived], limit: BACKLOG }))
          .length;

      expect(await first.lineUp(clock.now())).toBe(true);
      expect(await second.lineUp(clock.now())).toBe(false);
      expect(await arrivalsLeft()).toBe(1_400);

      await tester.advance('1s');
      expect(await second.lineUp(clock.now())).toBe(true);
      expect(await first.lineUp(clock.now())).toBe(false);
      expect(await second.lineUp(clock.now())).toBe(true);
      expect(await arrivalsLeft()).toBe(0);
      expect(await ownKinds(storage)).not.toContain('line-up');
    });
  });
}
