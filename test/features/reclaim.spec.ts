import { handler, holding, MINUTE, times } from '../support/app.js';
import { backends } from '../support/backends.js';
import { bootFleet, crash } from './support.js';

const lockTime = '15m';
const as = (name, release = undefined) => ({
  worker: { name, release },
  lockTime,
  retry: { attempts: 5 },
});

for (const backend of backends) {
  backend.describe(`reclaim on ${backend.name}`, () => {
    it('gives back what a gone worker held, with its keys and permits, and nothing else', async () => {
      const [before, after] = [holding(), holding()];
      const providers = ({ handle }) => [
        handler('plain', handle, { timeout: '1h' }),
        handler('limited', handle, { timeout: '1h', perTopic: { concurrency: 1 } }),
      ];
      const fleet = await bootFleet(backend, () => [], { options: as('web') });
      const { pitstop, store, pass, join } = fleet;
      const old = await join(providers(before), as('pod', 'v1'));
      // On a backend with no wake-ups, `pass` has these apps look for messages.
      fleet.apps[1] = old;
      await store([...times(3, (n) => `m${n}`), { id: 'keyed', key: 'k' }], { topic: 'plain' });
      await store(['limited'], { topic: 'limited' });
      await pass();
      await before.call(4);
      await store([{ id: 'm2', in: '10m' }], { topic: 'plain' });
      await expect(pitstop.reclaim({ worker: 'pod' })).rejects.toThrow('"pod" is live');

      crash(old);
      // The process that replaces it has the same name, and runs a message of its own.
      fleet.apps[1] = await join(providers(after), as('pod', 'v2'));
      await store(['own'], { topic: 'plain' });
      await pass(MINUTE);
      expect(await pitstop.get('m0')).toMatchObject({
        release: 'v1',
        strandedUntil: expect.any(Date),
      });
      expect(await pitstop.get('own')).toMatchObject({ worker: 'pod', release: 'v2' });
      expect((await pitstop.get('own')).strandedUntil).toBeUndefined();

      expect(await pitstop.reclaim({ worker: 'pod' })).toBe(5);
      await pass('3s');

      expect(after.calls.map(({ context }) => `${context.id} ${context.attempt}`).sort()).toEqual([
        'keyed 2',
        'limited 2',
        'm0 2',
        'm1 2',
        'own 1',
      ]);
      expect((await pitstop.get('m2')).waitsFor).toEqual(['time']);
      await expect(pitstop.reclaim({ worker: 'pod' })).rejects.toThrow('is live');
      expect(await pitstop.reclaim({ worker: 'unknown' })).toBe(0);
      for (const { finish } of after.calls) finish();
    });
  });
}

backends[0].describe('reclaim', () => {
  it.each([undefined, 'pod', {}, { worker: '' }, { worker: 7 }, { name: 'pod' }])(
    'refuses %j',
    async (options) => {
      const { pitstop } = await bootFleet(backends[0], () => []);
      await expect(pitstop.reclaim(options)).rejects.toMatchObject({ code: 'PITSTOP_INVALID' });
    },
  );
});
