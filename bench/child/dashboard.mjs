import { NestFactory } from '@nestjs/core';
import { HOST } from '../../test/servers/port.mjs';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { median } from '../harness/statistics.mjs';
import { now } from '../settings.mjs';

const { PitstopAdminModule } = await import(built('admin/index.js'));

/** The last but one in order of name. */
const LATE_TOPIC = 'topic-98';

/** Boots an app with the dashboard, and gives the milliseconds that each request takes. */
export async function timeDashboard({ uri, count }) {
  const admin = PitstopAdminModule.forRoot({ path: 'pitstop', allowAnonymous: true });
  const root = appModule({ imports: [pitstopModule({ server: 'mongo', uri }), admin] });
  const app = await NestFactory.create(root, NEST_OPTIONS);
  await app.listen(0, HOST);
  try {
    return await timeRequests(`${await app.getUrl()}/pitstop/api`, count);
  } finally {
    await app.close();
  }
}

async function timeRequests(api, count) {
  async function get(path, query, isRight) {
    const url = `${api}/${path}?${new URLSearchParams(query)}`;
    const startedAt = now();
    const response = await fetch(url);
    const body = await response.json();
    const time = now() - startedAt;
    if (response.ok && isRight(body)) return { time, body };
    throw new Error(`A wrong answer from ${url}: ${JSON.stringify(body).slice(0, 200)}`);
  }

  const countsAll = (rows, key) => rows.reduce((sum, row) => sum + row[key], 0) === count;
  const stats = async () =>
    (await get('stats', {}, ({ topics }) => countsAll(topics, 'scheduled'))).time;
  const chart = async (range) =>
    (await get('forecast', { range }, ({ steps }) => countsAll(steps, 'count'))).time;
  async function page(query, isRight = ({ items }) => items.length > 0) {
    const times = [];
    while (times.length < 5) times.push((await get('messages', query, isRight)).time);
    return median(times);
  }

  const isEmpty = ({ items }) => items.length === 0;
  const isLate = ({ items }) => items[0]?.topic === LATE_TOPIC;
  const { cursor } = (await get('messages', { topic: LATE_TOPIC, limit: 1 }, isLate)).body;
  return {
    stats: await stats(),
    refresh: await stats(),
    chart: Math.max(await chart('hour'), await chart('day'), await chart('month')),
    first: await page({}),
    topic: await page({ topic: LATE_TOPIC }, isLate),
    scheduled: await page({ state: 'scheduled' }),
    // That nothing matches is the hard case: there is no full page to stop at.
    running: await page({ state: 'running' }, isEmpty),
    dead: await page({ state: 'dead' }, isEmpty),
    idPrefix: await page({ idPrefix: 'e' }),
    cursor: await page({ cursor }, isLate),
  };
}
