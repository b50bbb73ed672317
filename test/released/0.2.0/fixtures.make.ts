// Writes the fixtures of release 0.2.0 with its own build. They are committed, and need to be
// written again only if story.ts changes what it stores.
//   npm test -- --testMatch '**/0.2.0/fixtures.make.ts' && npx prettier --write test/released
import { fixturesOf, stores } from '../stores.js';
import { expectProperEnding } from './ending.js';
import { beginStory, bootStory, readStore } from './story.js';
import { old } from './versions.js';

const fixtures = fixturesOf('0.2.0');

it.each(stores)('writes the fixture for $name', async ({ name, create }) => {
  const store = await create();
  await beginStory(old, store.storage(old));
  await store.save(fixtures);

  const app = await bootStory(old, store.storage(old));
  fixtures.write(`${name}.seen.json`, await readStore(app));
  // This shows that the tests ask nothing of the present source that 0.2.0 did not do itself.
  await expectProperEnding(app);
});
