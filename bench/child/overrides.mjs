import { NestFactory } from '@nestjs/core';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { now, TOPIC } from '../settings.mjs';

const { PitstopService } = await import(built('index.js'));
const { overrideCell } = await import(built('features/limits/override-records.js'));

const PAGE = 1_000;
const LIMITS = { rate: { max: 1_000, per: 1_000 } };

/**
 * Stores the records that `count` calls of `setLimits` would, each for a key that has no message,
 * and checks that `listLimits` finds them all. Gives the milliseconds of its slowest page of 1,000.
 */
export async function storeOverrides({ uri, server, count }) {
  const root = appModule({ imports: [pitstopModule({ server, uri })] });
  const app = await NestFactory.createApplicationContext(root, NEST_OPTIONS);
  const { storage } = app.get(Symbol.for('pitstop:runtime')).requests;
  await storage.extend();
  for (let from = 0; from < count; from += PAGE) {
    const cells = Array.from({ length: Math.min(PAGE, count - from) }, (_, n) =>
      overrideCell({ topic: TOPIC, key: `tenant-${from + n}`, limits: LIMITS, setAt: Date.now() }),
    );
    await storage.swapMany(cells.map((cell) => ({ id: cell.id, seen: null, cell })));
  }

  const keys = new Set();
  let slowest = 0;
  for (let cursor; cursor !== null;) {
    const startedAt = now();
    const page = await app.get(PitstopService).listLimits({ limit: PAGE, cursor });
    slowest = Math.max(slowest, now() - startedAt);
    for (const { key } of page.items) keys.add(key);
    ({ cursor } = page);
  }
  await app.close();
  if (keys.size !== count) throw new Error(`listLimits found ${keys.size} of ${count} overrides`);
  return slowest;
}
