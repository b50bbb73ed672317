import { NestFactory } from '@nestjs/core';
import { HOST } from '../../test/servers/port.mjs';
import { appModule, NEST_OPTIONS, pitstopModule } from '../contenders/pitstop.mjs';
import { built } from '../harness/build.mjs';
import { median } from '../harness/statistics.mjs';
import { now, TOPIC } from '../settings.mjs';

const { PitstopAdminModule } = await import(built('admin/index.js'));

/** The last but one in order of name. */
const LATE_TOPIC = 'topic-98';

/** Boots an app with the dashboard, and gives the milliseconds that each request takes. */
export async function timeDashboard({ uri, server, ...sizes }) {
  const admin = PitstopAdminModule.forRoot({ path: 'pitstop', allowAnonymous: true });
  const root = appModule({ imports: [pitstopModule({ server, uri }), admin] });
  const app = await NestFactory.create(root, NEST_OPTIONS);
  await app.listen(0, HOST);
  try {
    return await timeRequests(`${await app.getUrl()}/pitstop/api`, sizes);
  } finally {
    await app.close();
  }
}

async function timeRequests(api, { count, schedules, dead }) {
  async function get(path, query, isRight) {
    const url = `${api}/${path}?${new URLSearchParams(query)}`;
    const startedAt = now();
    const response = await fetch(url);
    const body = await response.json();
    const time = now() - startedAt;
    if (response.ok && isRight(body)) return { time, body };
    throw new Error(`A wrong answer from ${url}: ${JSON.stringify(body).slice(0, 200)}`);
  }

  const sum = (rows, key) => rows.reduce((all, row) => all + row[key], 0);
  const hasSome = ({ items }) => items.length > 0;
  const isEmpty = ({ items }) => items.length === 0;
  const isLate = ({ items }) => items[0]?.topic === LATE_TOPIC;
  const cold = async (path, query, isRight) =>
    (await get(path, { ...query, maxAge: 0 }, isRight)).time;
  async function inEachRange(path, query, isRight) {
    const times = [];
    for (const range of ['hour', 'day', 'month'])
      times.push(await cold(path, { ...query, range }, isRight));
    return Math.max(...times);
  }
  async function page(path, query, isRight = hasSome) {
    const times = [];
    while (times.length < 5) times.push((await get(path, query, isRight)).time);
    return median(times);
  }

  // On MongoDB, the first boot of a dashboard starts to build three indexes. Once they exist, the
  // counts include `retrying`.
  const firstAttention = await cold('attention', {}, hasSome);
  let hasIndexes = false;
  while (!hasIndexes) {
    const { body } = await get('stats', { maxAge: 0 }, ({ topics }) => topics.length > 0);
    hasIndexes = body.topics[0].retrying !== undefined;
  }

  const { cursor, items } = (await get('messages', { topic: LATE_TOPIC, limit: 1 }, isLate)).body;
  return {
    firstAttention,
    stats: await cold('stats', {}, ({ topics }) => sum(topics, 'scheduled') === count + schedules),
    attention: await cold('attention', {}, hasSome),
    chart: await inEachRange('forecast', {}, ({ steps }) => sum(steps, 'count') === count),
    trend: await inEachRange('trend', { topic: TOPIC }, ({ steps }) => sum(steps, 'acked') > 0),
    groups: await cold('dead-groups', {}, ({ items }) => sum(items, 'count') === dead),
    deadSearch: (await get('dead', { search: 'no such error' }, isEmpty)).time,
    first: await page('messages', {}),
    topic: await page('messages', { topic: LATE_TOPIC }, isLate),
    scheduled: await page('messages', { state: 'scheduled' }),
    // That nothing matches is the hard case: there is no full page to stop at.
    running: await page('messages', { state: 'running' }, isEmpty),
    overdue: await page('messages', { state: 'overdue' }, isEmpty),
    retrying: await page('messages', { state: 'retrying' }, isEmpty),
    dead: await page('messages', { state: 'dead' }),
    idPrefix: await page('messages', { idPrefix: items[0].id[0] }),
    cursor: await page('messages', { cursor }, isLate),
    newestDead: await page('dead', {}),
    schedules: await page('schedules', { limit: 25 }),
    history: await page('history', {}),
    historyId: await page('history', { id: 'reminder:42' }),
    historySearch: await page('history', { search: 'reminder:42' }, ({ isExact }) => isExact),
    historyKey: await page('history', { key: 'user-10' }),
    historyTopic: await page('history', { topic: 'topic-5' }),
    historyOutcome: await page('history', { outcome: 'dead' }, isEmpty),
    commonPrefix: await page('history', { idPrefix: 'reminder:' }),
    rarePrefix: await page('history', { idPrefix: 'reminder:421' }),
  };
}
