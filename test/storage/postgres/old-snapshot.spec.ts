import { PostgresStorage } from '../../../src/storage/postgres/postgres.storage.js';
import { idsOf, LATER, nack, NOW, PROGRESS } from '../../../src/testing/conformance/records.js';
import { putOf, record, TOPIC } from '../../../src/testing/conformance/records.js';
import { postgresTable } from '../../support/backends.js';
import { describeOn } from '../../support/servers.js';
import { claimAll, closeAfterEach, watching } from '../helpers.js';

const { opened, later, poolOf } = closeAfterEach();
const LONG_AGO = NOW - 3_600_000;

describeOn('postgres')('under an old snapshot', () => {
  it('claims skip the dead rows, and still find each row that appears among them', async () => {
    const place = await postgresTable();
    const [worker, other] = [0, 1].map(() => new PostgresStorage(place));
    for (const storage of [worker, other]) await opened(storage);
    const pool = poolOf({ connectionString: place.uri });
    const insert = (prefix, count) =>
      pool.query(`INSERT INTO ${place.table} (format, attempts, due_at, visible_at, id, topic, version)
        SELECT 1, 0, ${LONG_AGO}, ${LONG_AGO}, '${prefix}' || n, '${TOPIC}', 'v' FROM generate_series(1, ${count}) AS n`);
    await insert('dead', 150_000);
    const holder = await pool.connect();
    later(() => holder.release(true));
    await holder.query('BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1');
    await pool.query(`DELETE FROM ${place.table}`);
    await pool.query(`ANALYZE ${place.table}`);
    const watch = watching(worker);
    later(watch.stop);
    await watch.next();

    let askAgainAt;
    const lookAhead = { now: NOW, askAgainAt: (time) => (askAgainAt = time) };
    const raiseFloors = () => worker.nextDue([TOPIC], undefined, lookAhead);
    while (askAgainAt === undefined) await raiseFloors();
    expect(askAgainAt).toBe(NOW + 10_000);

    // A row of another process is found once its wake-up has come.
    await other.put([putOf(record('past', { dueAt: LONG_AGO }))], NOW);
    await watch.next();
    const [past] = await claimAll(worker);
    expect(past.id).toBe('past');

    // A row that sends no wake-up is not read, which shows that the scan begins at the floor.
    await raiseFloors();
    await insert('silent', 1);
    expect(await claimAll(worker)).toEqual([]);
    expect(await worker.nextDue([TOPIC])).toEqual(new Map([[TOPIC, LONG_AGO]]));

    // With no wake-ups, a full scan soon finds that row, and this process knows of its own writes.
    await watch.stop();
    let found = [];
    while (found.length === 0) found = await claimAll(worker);
    expect(idsOf(found)).toEqual(['silent1']);
    await raiseFloors();
    await worker.settle([nack(past, { ...PROGRESS, visibleAt: LONG_AGO })]);
    expect(idsOf(await claimAll(worker))).toEqual(['past']);
    await raiseFloors();
    const own = [record('own', { dueAt: LONG_AGO }), record('later', { dueAt: LATER })];
    await worker.put(
      own.map((each) => putOf(each)),
      NOW,
    );
    expect(await raiseFloors()).toEqual(new Map([[TOPIC, LONG_AGO]]));
    expect(idsOf(await claimAll(worker))).toEqual(['own']);

    await worker.put([putOf(record('paused'))], NOW);
    await worker.setPaused(TOPIC, true);
    expect(await raiseFloors()).toEqual(new Map());
  });
});
