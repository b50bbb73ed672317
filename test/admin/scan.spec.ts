import { StatsCache } from '../../src/admin/api/stats-cache.js';
import { CachedScan } from '../../src/admin/api/scan.js';

/** A scan that returns its own number, and ends when the test says so. */
function setUp() {
  const clock = { now: 0 };
  const begun = [];
  const scan = new CachedScan(
    () => new Promise((resolve, reject) => begun.push({ resolve, reject })),
    () => clock.now,
  );
  const finish = async (cost) => {
    clock.now += cost;
    begun.at(-1).resolve(begun.length);
    await new Promise(setImmediate);
  };
  return { clock, begun, scan, finish };
}

describe('a scan', () => {
  it.each([
    [[1, 1, 1], 5_000],
    [[500, 600, 500], 25_000],
    [[9_000, 9_000, 9_000], 30_000],
    // A stall says nothing about the cost of a scan, even if it meets the first.
    [[10, 10, 18_000], 5_000],
    [[18_000], 5_000],
  ])('after scans of %j ms is kept for %d ms', async (costs, life) => {
    const { clock, begun, scan, finish } = setUp();
    for (const cost of costs) await Promise.all([scan.read(0), finish(cost)]);

    clock.now += life - 1;
    void scan.read();
    expect(begun).toHaveLength(costs.length);
    clock.now += 1;
    void scan.read();
    expect(begun).toHaveLength(costs.length + 1);
  });

  it('is shared by the callers that read while it runs', async () => {
    const { scan, finish } = setUp();
    const reads = [scan.read(), scan.read(), scan.read()];
    await finish(10);

    expect((await Promise.all(reads)).map(({ value }) => value)).toEqual([1, 1, 1]);
  });

  it.each([
    ['a change', (scan) => (scan.outdate(), scan.read())],
    ['a wish for newer figures', (scan) => scan.read(0)],
  ])(
    'that began before %s is followed by a second scan, which never overlaps it',
    async (_, ask) => {
      const { clock, begun, scan, finish } = setUp();
      const early = scan.read();
      clock.now += 1;
      const late = [ask(scan), ask(scan)];

      expect(begun).toHaveLength(1);
      await finish(10);
      await finish(10);

      expect((await Promise.all([early, ...late])).map(({ value }) => value)).toEqual([1, 2, 2]);
      expect(begun).toHaveLength(2);
    },
  );

  it('that fails rejects the callers that wait for it, but no later ones', async () => {
    const { begun, scan, finish } = setUp();
    const reads = Promise.allSettled([scan.read(), scan.read()]);
    begun[0].reject(new Error('down'));

    expect((await reads).map(({ status }) => status)).toEqual(['rejected', 'rejected']);
    const [{ value }] = await Promise.all([scan.read(), finish(1)]);
    expect(value).toBe(2);
  });
});

it('keeps only the hundred forecasts that were last read', async () => {
  const scanned = [];
  const statsCache = new StatsCache({
    forecast: ({ topic }) => Promise.resolve(scanned.push(topic)),
  });
  const read = (topic) => statsCache.forecast({ range: 'hour', topic });

  const topics = Array.from({ length: 100 }, (_, index) => `t${index}`);
  await Promise.all([...topics, 't0', 'extra', 't0', 't1'].map(read));

  expect(scanned).toEqual([...topics, 'extra', 't1']);
});
