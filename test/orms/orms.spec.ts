// The tests of ORMs are one suite, because loading the ORMs and starting a server take most of
// their time.
import { jest } from '@jest/globals';
import { load } from '../docs/pages.js';
import '../support/nest-for-require.js';
import { describeOn, servers } from '../support/servers.js';
import { ormGuides } from './guides.js';

afterEach(() => jest.restoreAllMocks());

// These tests create databases and set options of connections, which a pooler does not pass on.
const canRun = servers.postgres && servers.shape !== 'pgbouncer';
if (canRun) {
  await import('./sessions.js');
  await import('./handlers.js');
  await import('./ambient.js');
}

(canRun ? describeOn('postgres') : describe.skip)('the guides', () => {
  it.each(Object.keys(ormGuides))('%s does what its page says', (name) =>
    ormGuides[name](() => load(name)),
  );
});
