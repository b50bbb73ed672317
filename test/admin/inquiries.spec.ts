import { SetMetadata } from '@nestjs/common';
import { Reflector } from '@nestjs/core';
import { PitstopAdminModule } from '../../src/admin/index.js';
import { next } from '../support/app.js';
import { itWithReleases, released } from '../support/released.js';
import { CHANGES, expectStatus, READS, serve } from './app.js';
import { badNight, MARKUP } from './night.js';

const idsOf = ({ body }) => body.items.map(({ id }) => id);

it('serves the data that an operator needs during an incident', async () => {
  const { call, pitstop } = await badNight();
  const items = async (route) => (await call(`GET api/${route}`)).body.items;

  expect(await items('attention')).toMatchObject([
    { kind: 'dead', topic: 'billing', count: 5 },
    { kind: 'failing', id: 'nightly', error: `Card ${MARKUP} declined` },
    { kind: 'unattended', topic: 'nobody', count: 1 },
    { kind: 'retrying', topic: 'flaky', count: 1 },
    { kind: 'undeclared', id: 'pitstop:schedule:old' },
  ]);
  for (const filter of ['id=reminder:42', 'idPrefix=rem', 'key=user-7']) {
    expect(await items(`history?${filter}`)).toMatchObject([
      { outcome: 'acked', result: { value: { sent: MARKUP } } },
    ]);
  }
  expect(await items('workers')).toMatchObject([{ name: MARKUP, release: 'v7', running: 1 }]);
  expect((await call('GET api/messages/running')).body).toMatchObject({
    worker: MARKUP,
    release: 'v7',
  });
  expect(await items('schedules')).toMatchObject([
    { id: 'nightly', last: { outcome: 'dead' }, undeclared: false },
    { id: 'pitstop:schedule:old', last: null, undeclared: true },
  ]);
  for (const state of ['overdue', 'retrying'])
    expect(idsOf(await call(`GET api/messages?state=${state}`))).toEqual([state]);
  const { steps } = (await call('GET api/trend?topic=billing&range=day')).body;
  expect([steps.length, steps.reduce((sum, { failed }) => sum + failed, 0)]).toEqual([48, 5]);
  expect((await call('GET api/stats')).body.pastTopics).toEqual(['reminder']);

  const hour = (new Date().getUTCHours() + 2) % 24;
  const window = { from: `${hour}:00`, to: `${hour}:30` };
  await pitstop.store({}, { id: 'quiet', topic: 'reminder', window, timeZone: 'UTC' });
  const reasons = {
    quiet: ['window'],
    retrying: ['retry'],
    overdue: ['worker'],
    onboarding: ['steps'],
    running: [],
  };
  for (const [id, waitsFor] of Object.entries(reasons)) {
    expect((await call(`GET api/messages/${id}`)).body).toMatchObject({ id, waitsFor });
  }
});

it("gives a message's headers with it, and with its history", async () => {
  const { call, storeDead } = await serve({ options: { keepHistory: '1 day' } });
  const headers = { tenant: MARKUP, user: 7 };
  await storeDead({ id: 'a' }, 'billing', undefined, { headers });
  expect((await call('GET api/messages/a')).body.headers).toEqual(headers);
  expect((await call('GET api/history?id=a')).body.items[0].headers).toEqual(headers);
});

it('retries a group of dead messages in parts, each once, even if they die again', async () => {
  const { call, events, pitstop } = await badNight({ timeouts: 5 });
  const { items } = (await call('GET api/dead-groups')).body;
  const { group, count, error } = items.find(({ count }) => count > 2);
  expect([items.length, count, error]).toEqual([
    2,
    5,
    'Order # timed out after # ms; caused by: Socket closed',
  ]);
  const first = await call(`GET api/dead?group=${group}&limit=3`);
  const second = await call(`GET api/dead?group=${group}&limit=3&cursor=${first.body.cursor}`);
  expect([...idsOf(first), ...idsOf(second)]).toEqual([5, 4, 3, 2, 1].map((n) => `charge:${n}`));

  const again = next(events, 'dead', 5);
  const counts = [];
  for (let cursor; cursor !== null;) {
    const { body } = await call('POST api/dead/retry', { body: { group, limit: 2, cursor } });
    counts.push(body.count);
    ({ cursor } = body);
  }
  await again;
  expect(counts).toEqual([2, 2, 1]);
  expect(
    (await call(`POST api/dead/remove?group=${group}&until=2020-01-01T00:00Z`)).body.count,
  ).toBe(0);
  expect((await call(`POST api/dead/remove?group=${group}`)).body).toEqual({
    count: 5,
    cursor: null,
  });
  expect(
    (await call('POST api/dead/remove', { body: { ids: ['charge:0', 'overdue'] } })).body.count,
  ).toBe(1);
  expect(await pitstop.get('overdue')).not.toBeNull();
});

it.each([
  ['POST api/dead/remove', {}, 'got neither'],
  ['POST api/dead/remove', { topic: 'billing' }, 'got neither'],
  ['POST api/dead/remove', { ids: ['a'], topic: 'billing' }, 'beside ids'],
  ['POST api/dead/remove', { ids: [{ $ne: 1 }] }, 'ids must be a list'],
  ['POST api/dead/retry', { group: '' }, 'group must come from'],
  ['POST api/message/notify', { id: 'a' }, 'name is required'],
  ['GET api/trend', undefined, 'topic is required'],
  ['GET api/history?outcome=done', undefined, 'outcome must be'],
  ['GET api/dead?cursor=x', undefined, 'cursor'],
  ['GET api/workers?x=1', undefined, 'is not known'],
])('refuses %s with %j', async (line, body, cause) => {
  const { call } = await serve();
  expect(await call(line, { body })).toMatchObject({
    status: 400,
    body: { message: expect.stringContaining(cause) },
  });
});

it('serves a public page without guards, but still guards the data', async () => {
  const reflector = new Reflector();
  const global = { canActivate: (context) => reflector.get('public', context.getClass()) === true };
  const admin = PitstopAdminModule.forRoot({
    guards: [{ canActivate: () => false }],
    publicPage: SetMetadata('public', true),
  });
  const { call } = await serve({ admin, configure: (app) => app.useGlobalGuards(global) });
  await expectStatus(call, READS.slice(0, 4), 200);
  await expectStatus(call, [...READS.slice(4), ...CHANGES], 403);
});

itWithReleases('shows what it can of a backend that was written against 0.1.0', async () => {
  const { call, pitstop } = await serve({ storage: new released.MemoryStorage() });
  await pitstop.store({ id: 'a' }, { at: '2020-01-01T00:00Z' });
  await expectStatus(
    call,
    ['stats', 'messages/a', 'paused-keys', 'limits', 'subscriptions'].map(
      (route) => `GET api/${route}`,
    ),
    200,
  );
  expect((await call('GET api/attention')).body.items).toMatchObject([{ kind: 'overdue' }]);
});
