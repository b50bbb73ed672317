import { fork } from 'node:child_process';
import { once } from 'node:events';
import { symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { jest } from '@jest/globals';
import Sqlite from 'better-sqlite3';
import { build } from 'esbuild';
import { PitstopValidationError } from '../../../src/core/errors.js';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import { NOW, putOf, record } from '../../../src/testing/conformance/records.js';
import { sqlitePath } from '../../support/backends.js';
import { closeAfterEach } from '../helpers.js';

jest.setTimeout(60_000);

const { opened, later } = closeAfterEach();

describe('SqliteStorage', () => {
  it('creates its file and folder, with a write-ahead log', async () => {
    const path = join(sqlitePath(), 'data', 'pitstop.db');
    await opened(new SqliteStorage({ path }));
    const file = new Sqlite(path, { fileMustExist: true });
    later(() => file.close());
    expect(file.pragma('journal_mode', { simple: true })).toBe('wal');
  });

  it('fails with the path of a file that is not a database', async () => {
    const path = sqlitePath();
    writeFileSync(path, 'These are my notes, and no database.');
    await expect(new SqliteStorage({ path }).open()).rejects.toMatchObject({
      code: 'PITSTOP_SETUP',
      message: expect.stringMatching(/SQLite file ".*: file is not a database/),
    });
  });

  it('refuses a session, and writes nothing', async () => {
    const storage = await opened(new SqliteStorage({ path: sqlitePath() }));
    await storage.put([putOf(record('a'))], NOW);
    await expect(storage.put([putOf(record('b'))], NOW, {})).rejects.toThrow(/"session"/);
    await expect(storage.remove(['a'], {})).rejects.toThrow(PitstopValidationError);
    expect(await storage.list({ limit: 9 }, NOW)).toMatchObject([{ id: 'a' }]);
  });

  it('lets the event loop run between calls', async () => {
    const storage = await opened(new SqliteStorage({ path: sqlitePath() }));
    const other = jest.fn();
    setImmediate(other);
    await storage.nextDue();
    expect(other).toHaveBeenCalled();
  });

  it('counts a large table in slices, and gets the right totals', async () => {
    const storage = await opened(new SqliteStorage({ path: sqlitePath() }));
    const stored = Array.from({ length: 60_000 }, (_, n) =>
      record(`m${n}`, { topic: n < 55_000 ? 'a' : 'b', dueAt: NOW - 30_000 + n }),
    );
    await storage.put(
      stored.map((one) => putOf(one)),
      NOW,
    );
    await storage.claim({
      quotas: [{ topic: 'a', slots: 7, ahead: 0 }],
      token: 't',
      now: NOW,
      leaseEnd: NOW + 1,
    });
    await storage.setPaused('b', true);

    const read = jest.spyOn(storage as any, 'read');
    expect(await storage.count(NOW)).toEqual([
      {
        topic: 'a',
        scheduled: 54_993,
        running: 7,
        dead: 0,
        overdue: 29_994,
        oldestOverdueAt: NOW - 29_993,
        paused: false,
      },
      {
        topic: 'b',
        scheduled: 5_000,
        running: 0,
        dead: 0,
        overdue: 0,
        oldestOverdueAt: null,
        paused: true,
      },
    ]);
    expect(read.mock.calls.length).toBeGreaterThan(4);
    const steps = { from: NOW, step: 20_000, steps: 2 };
    expect(await storage.histogram(steps, NOW)).toEqual([20_000, 10_000]);
    expect(await storage.histogram({ ...steps, topic: 'a' }, NOW)).toEqual([20_000, 5_000]);
  });

  it('shares a new file among processes that boot at once, each message going to one', async () => {
    const path = sqlitePath();
    const outfile = join(dirname(path), 'worker.mjs');
    symlinkSync(resolve('node_modules'), join(dirname(path), 'node_modules'), 'junction');
    await build({
      entryPoints: ['test/storage/sqlite/sqlite-worker.ts'],
      outfile,
      bundle: true,
      packages: 'external',
      platform: 'node',
      format: 'esm',
    });

    const workers = ['a', 'b', 'c', 'd'].map((name) => fork(outfile, [path, name]));
    later(() => workers.forEach((worker) => worker.kill()));
    const nextMessages = () => Promise.all(workers.map((worker) => once(worker, 'message')));
    await nextMessages();
    for (const worker of workers) worker.send('go');
    const acked = (await nextMessages()).flatMap(([ids]) => ids);

    expect(acked).toHaveLength(400);
    expect(new Set(acked).size).toBe(400);
    expect(await (await opened(new SqliteStorage({ path }))).count(NOW)).toEqual([]);
  });
});
