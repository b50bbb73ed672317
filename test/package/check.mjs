// npm run test:package: installs the package as users do, and uses it from their kinds of app.
// With --quick, only from the tarball in a Nest 11 app, as every other test runs on Nest 12. That
// tarball is packed with this checkout's dependencies.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { startMongoServer } from '../servers/mongo.mjs';
import { startPostgresServer } from '../servers/postgres.mjs';
import { findProgram } from '../servers/programs.mjs';
import { describeStockApp } from './stock-app.mjs';
import {
  createApp,
  lendModules,
  npmInstall,
  pack,
  packagesFor,
  readme,
  run,
  serve,
  snapshot,
} from './workspace.mjs';

const QUICK = process.argv.includes('--quick');
const OPTIONAL_PEERS = ['pg', 'better-sqlite3', 'class-transformer', '@opentelemetry/api'];

describe('the package', { concurrency: 2 }, () => {
  const work = mkdtempSync(join(tmpdir(), 'pitstop-package-'));
  let mongo, gitUrl, tarball;

  before(async () => {
    const project = join(work, 'project');
    gitUrl = await snapshot(project);
    if (QUICK) await lendModules(project);
    const [{ path }, packed] = await Promise.all([findProgram('mongod'), pack(project)]);
    tarball = packed;
    mongo = await startMongoServer(path, { replicaSet: true });
  });

  after(async () => {
    await mongo?.dispose();
    rmSync(work, { recursive: true, force: true });
  });

  /** Runs the compiled app, and gives its report. */
  async function runApp(app) {
    const args = ['dist/main.js', mongo.uri + randomUUID()];
    const printed = await run(app, process.execPath, args, { timeout: 90_000 });
    assert.match(printed, /^\{.*\}\n$/, `The app logged an error:\n${printed}`);
    return JSON.parse(printed);
  }

  /** `install` installs the package in the app, and compiles the app. */
  function describeApp(title, name, runner, module, install, describeMore) {
    describe(title, { concurrency: 1 }, () => {
      const app = join(work, name);
      let report;

      before(async () => {
        await createApp(name, app);
        await install(app);
        report = await runApp(app);
      });

      describeMore?.();

      it('brings only its build, and no optional peer', () => {
        const files = readdirSync(join(app, 'node_modules/nestjs-pitstop')).sort();
        const peers = OPTIONAL_PEERS.filter((peer) => existsSync(join(app, 'node_modules', peer)));
        assert.deepEqual(files, ['LICENSE', 'README.md', 'dist', 'package.json']);
        assert.deepEqual(peers, []);
      });

      it(`has types that stand alone with "module": "${module}"`, async () => {
        assert.deepEqual(await ownTypeErrors(app, module), []);
      });

      it('delivers on MongoDB', () => assertDelivered(report));

      it("runs a handler's guard and interceptor", () => {
        assert.deepEqual(report.steps, ['guard', 'before', 'Note enhanced, attempt 1', 'after']);
      });

      it('hides a snooze from a catch-all filter, and logs a failure once', async () => {
        const printed = await run(app, process.execPath, ['dist/filters.js'], { timeout: 90_000 });
        const { filtered, logged } = JSON.parse(printed);
        assert.deepEqual(filtered, ['The printer is on fire']);
        assert.equal(logged.length, 1, logged.join('\n'));
        assert.match(logged[0], /The printer is on fire/);
      });

      it("serves the dashboard's page and its assets", () => assertDashboard(report));

      it('names the command that installs a missing optional peer', () => {
        assert.match(report.hints.sqlite, /npm install better-sqlite3/);
        assert.match(report.hints.postgres, /npm install pg/);
      });

      it('has the pitstop command, and the importers', async () => {
        const uri = mongo.uri + randomUUID();
        const importing = run(app, 'npx', [
          '--no',
          'pitstop',
          'import',
          'agenda',
          '--from',
          uri,
          '--to',
          uri,
        ]);
        await assert.rejects(importing, { code: 2, stderr: /has no collection "agendaJobs"/ });
        const names = "Object.keys(require('nestjs-pitstop/import')).sort().join()";
        assert.equal(
          await run(app, process.execPath, ['-p', names]),
          'importAgenda,importOriginal\n',
        );
      });

      it(`runs the test kit under ${runner}`, () => run(app, 'npm', ['test']));
    });
  }

  // One install serves both PostgreSQL and MongoDB: the app begins with the line for PostgreSQL,
  // and is then left with the README's.
  let printedOnPostgres;
  async function installForPostgres(app) {
    const starting = findProgram('postgres').then((found) => startPostgresServer(found));
    try {
      await Promise.all([starting, npmInstall(app, ...(await packagesFor('PostgreSQL')), tarball)]);
      await tsc(app);
      printedOnPostgres = await runOnSql(app, { type: 'postgres', uri: (await starting).uri });
    } finally {
      await (await starting).dispose();
    }
    await run(app, 'npm', ['uninstall', '--prefer-offline', '--no-audit', 'pg']);
  }
  describeApp(
    'in a Nest 11, Mongoose 8, CommonJS app',
    'nest11',
    'Jest',
    'commonjs',
    installForPostgres,
    () => {
      it('delivers on PostgreSQL with the packages that the docs name', () => {
        assert.equal(printedOnPostgres, 'delivered\n');
      });

      it("needs only a driver beside the README's packages on a SQL backend", async () => {
        const { packages } = await readme(11);
        assert.deepEqual(await packagesFor('PostgreSQL'), [...packages, 'pg']);
        assert.deepEqual(await packagesFor('SQLite'), [...packages, 'better-sqlite3@12']);
      });
    },
  );
  if (QUICK) return;

  it('delivers on SQLite in a Nest 11 app, with the packages that the docs name', async () => {
    const app = join(work, 'sqlite');
    await createApp('nest11', app);
    // Where no binary can be fetched, SQLite compiles in half the time without the optimiser.
    const env = { CFLAGS: '-O0', CXXFLAGS: '-O0' };
    const sources = [...(await packagesFor('SQLite')), tarball];
    await run(app, 'npm', ['install', '--prefer-offline', '--no-audit', ...sources], { env });
    await tsc(app);
    assert.equal(await runOnSql(app, { type: 'sqlite', path: 'pitstop.db' }), 'delivered\n');
    await run(app, 'npm', ['test']);
  });

  async function fromGit(app) {
    await npmInstall(app, ...(await readme(12)).packages, gitUrl);
    await tsc(app);
  }
  describeApp(
    'from a git URL, in a Nest 12, Mongoose 9, ESM app',
    'nest12',
    'Vitest',
    'nodenext',
    fromGit,
  );

  describeStockApp(work, () => ({ tarball, uri: mongo.uri + randomUUID() }));

  it('packs in a fresh clone, and starts its example there, with no SQLite to compile', async (t) => {
    const clone = join(work, 'project');
    const env = { MONGODB_URI: mongo.uri + randomUUID(), PORT: '0' };
    await run(clone, 'npm', ['run', 'prestart'], { env });
    assert.equal(existsSync(join(clone, 'node_modules/better-sqlite3/build')), false);

    const example = serve(clone, 'examples/dist/main.js', env);
    t.after(example.stop);
    const [, url] = await example.printed(/Reminders: (\S+)\/reminders/);
    await example.printed(/Started on MongoDB.* Topics: "reminders"/);
    assert.equal((await fetch(url)).status, 200);
  });
});

function tsc(app, ...args) {
  return run(app, process.execPath, ['node_modules/typescript/bin/tsc', ...args]);
}

function runOnSql(app, options) {
  const args = ['dist/on-sql.js', JSON.stringify(options)];
  return run(app, process.execPath, args, { timeout: 90_000 });
}

/** Checks declaration files too, but leaves out the errors of other packages. */
async function ownTypeErrors(app, module) {
  const args = ['--noEmit', '--skipLibCheck', 'false', '--module', module];
  const printed = await tsc(app, ...args).catch((error) => error.stdout || error.message);
  // An indented line continues the error above it.
  return printed
    .split('\n')
    .filter((line) => /^(?!node_modules\/(?!nestjs-pitstop\/))\S/.test(line));
}

function assertDelivered({ delivered, typesKept, left }) {
  assert.equal(delivered.text, 'plain');
  assert.equal(delivered.owner, '0123456789abcdef01234567');
  assert.equal(typesKept, true);
  assert.deepEqual(left, []);
}

function assertDashboard({ dashboard }) {
  const failed = dashboard.filter(({ status, length }) => status !== 200 || length === 0);
  const types = dashboard.map(({ type }) => type);
  assert.deepEqual(failed, []);
  for (const type of ['text/html', 'text/css', 'text/javascript']) {
    assert.ok(types.includes(type), `No ${type} among ${types.join(', ')}`);
  }
}
