// Runs each example as it stands in the docs.
import { jest } from '@jest/globals';
import { ormGuides } from '../orms/guides.js';
import { describeReplicated } from '../support/mongo.js';
import '../support/nest-for-require.js';
import { describeOn } from '../support/servers.js';
import { onMongo, onPostgres, onSqlite } from './databases.js';
import { events } from './events.js';
import { guides } from './guides.js';
import { examples, load } from './pages.js';
import { references } from './references.js';
import { steps } from './steps.js';
import type { Runs } from './support.js';

afterEach(() => jest.restoreAllMocks());

/** These declare tests of their own. */
const suites = ['testing 1', 'backends 4'];
for (const name of suites) await load(name);
const run = new Set([...suites, ...Object.keys(ormGuides)]);

function runAll(runs: Runs) {
  for (const [name, check] of Object.entries(runs)) {
    run.add(name);
    it(`${name} does what its page says`, () => check((swaps) => load(name, swaps)));
  }
}

describe('on a fake clock', () => runAll({ ...guides, ...steps, ...events, ...references }));
describeReplicated('on MongoDB', () => runAll(onMongo));
describeOn('postgres')('on PostgreSQL', () => runAll(onPostgres));
describeOn('sqlite')('on SQLite', () => runAll(onSqlite));

it('leaves out no example', () => {
  expect([...run].sort()).toEqual(examples.map(({ name }) => name).sort());
});
