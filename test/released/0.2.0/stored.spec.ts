import { itWithReleases } from '../../support/load-release.js';
import { fixturesOf, stores } from '../stores.js';
import { expectProperEnding } from './ending.js';
import { beginStory, bootStory, readStore } from './story.js';
import { old, present } from './versions.js';

const fixtures = fixturesOf('0.2.0');

/** Later versions tell a hold from a limit, and name the wait for a batch, which 0.2.0 did not. */
function withReasonsOfOld(message) {
  const reason = message.blockedBy?.reason;
  if (message.topic === 'partner' && reason === 'hold') {
    return { ...message, blockedBy: { reason: 'limit' } };
  }
  if (message.topic === 'digest' && reason === 'batch') return { ...message, blockedBy: null };
  return message;
}

itWithReleases('everything that 0.2.0 exports is still exported', () => {
  expect(Object.keys(present)).toEqual(expect.arrayContaining(Object.keys(old)));
});

for (const { name, describe, create } of stores) {
  describe(`on ${name}`, () => {
    it('what 0.2.0 stored is shown as 0.2.0 showed it, and is then delivered', async () => {
      const store = await create();
      await store.restore(fixtures);
      const app = await bootStory(present, store.storage(present));

      const { messages, stats, history } = await readStore(app);
      const seenByOld = fixtures.read(`${name}.seen.json`);
      // These allow further fields, but no further or missing message, topic or row.
      expect(messages.map(withReasonsOfOld)).toMatchObject(seenByOld.messages);
      expect(stats).toMatchObject(seenByOld.stats);
      expect(history).toMatchObject(seenByOld.history);

      await expectProperEnding(app);
    });
  });
}

// This test is about what the engine writes, which is alike on every backend, so the quickest one
// serves. side-by-side.spec.ts rolls back on each of them.
itWithReleases(
  'after a rollback, 0.2.0 delivers what the present source left unfinished',
  async () => {
    const store = await stores.find(({ name }) => name === 'sqlite').create();
    await beginStory(present, store.storage(present));
    await expectProperEnding(await bootStory(old, store.storage(old)));
  },
);

// The MemoryStorage of 0.2.0 stands for a backend that a user wrote against that release.
describe("on 0.2.0's MemoryStorage", () => {
  itWithReleases.each([old, present])(
    'the present engine delivers the work of every feature that the $version engine began',
    async (first) => {
      const storage = new old.MemoryStorage();
      await beginStory(first, storage);
      await expectProperEnding(await bootStory(present, storage));
    },
  );
});
