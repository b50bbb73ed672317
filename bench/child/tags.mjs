import { NestFactory } from '@nestjs/core';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { percentile } from '../harness/statistics.mjs';
import { now } from '../settings.mjs';

const { PitstopService } = await import(built('index.js'));

const TENANTS = 9;

/** Gives the median time of each call, over several tenants that each have `matches` of both kinds. */
export async function timeTags({ uri, server, matches }) {
  const root = appModule({ imports: [pitstopModule({ server, uri })] });
  const app = await NestFactory.createApplicationContext(root, NEST_OPTIONS);
  const pitstop = app.get(PitstopService);
  const calls = {
    list: async (tag) => (await pitstop.list({ tag, limit: 1_000 })).items.length,
    history: async (tag) => (await pitstop.history({ tag, limit: 1_000 })).items.length,
    purge: async (tag) => Math.min(...Object.values(await pitstop.purge({ tag }))),
  };
  // The first call makes sure that the indexes exist.
  await pitstop.purge({ tag: 'nobody' });
  const medians = {};
  for (const [name, call] of Object.entries(calls)) {
    const times = [];
    for (let tenant = 0; tenant < TENANTS; tenant++) {
      const startedAt = now();
      const found = await call(`tenant:${tenant}`);
      times.push(now() - startedAt);
      if (found !== matches) throw new Error(`${name} found ${found}, and not ${matches}`);
    }
    medians[name] = percentile(times, 0.5);
  }
  await app.close();
  return medians;
}
