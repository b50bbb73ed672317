// Writes the fixtures of release 0.1.0 with its own build. They are committed, and never need to change.
//   npm test -- --testMatch '**/released/fixtures.make.ts' && npx prettier --write test/released
import { released } from '../support/released.js';
import { fixturesOf, stores } from './stores.js';
import { observe, tell } from './story.js';

const fixtures = fixturesOf('0.1.0');

it.each(stores)('writes the fixture for $name', async ({ name, create }) => {
  const store = await create();
  await tell(released, store.storage(released));
  await store.save(fixtures);
  const seen = await observe(released, store.storage(released));
  expect(seen.stored).toHaveLength(11);
  fixtures.write(`${name}.seen.json`, seen);
});
