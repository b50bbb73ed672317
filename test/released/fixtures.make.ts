// Writes the fixtures with the released version. They are committed, and never need to change.
//   npm test -- --testMatch '**/fixtures.make.ts' && npx prettier --write test/released
import { released } from '../support/released.js';
import { stores, write } from './stores.js';
import { observe, tell } from './story.js';

it.each(stores)('writes the fixture for $name', async ({ name, create }) => {
  const store = await create();
  await tell(released, store.storage(released));
  await store.save();
  const seen = await observe(released, store.storage(released));
  expect(seen.stored).toHaveLength(11);
  write(`${name}.seen.json`, seen);
});
