import { jest } from '@jest/globals';
import { UnrecoverableError } from '../../src/index.js';
import { each } from '../support/app.js';
import { CHANGES, expectStatus, platforms, serve } from './app.js';
import { MARKUP } from './night.js';
import { serveSagas } from './sagas.js';

const LATER = '2100-01-01T00:00:00.000Z';

describe.each(platforms)('the API on %s', (platform) => {
  let server, call, pitstop;
  beforeEach(async () => {
    server = await serve({ platform });
    ({ call, pitstop } = server);
  });
  const ids = async (query) =>
    (await call(`GET api/messages?${query}`)).body.items.map((m) => m.id);

  it('counts each topic', async () => {
    await server.storeDead({ id: 'dead' }, 'email');
    await pitstop.store({ id: 'running' }, { topic: 'email' });
    await server.take('email');
    await pitstop.store({ id: 'later' }, { topic: 'sms', at: LATER });
    await pitstop.store({ id: 'late' }, { topic: 'sms', at: '2020-01-01T00:00:00Z' });
    const { dueAt } = await pitstop.get('late');

    const { body } = await call('GET api/stats');

    const none = {
      scheduled: 0,
      overdue: 0,
      ready: 0,
      retrying: 0,
      running: 0,
      dead: 0,
      oldestOverdueAt: null,
    };
    const late = { scheduled: 2, overdue: 1, ready: 1, oldestOverdueAt: dueAt.toISOString() };
    expect(body).toEqual({
      at: expect.stringMatching(/Z$/),
      age: expect.any(Number),
      pastTopics: [],
      readOnly: false,
      topics: [
        { topic: 'email', ...none, running: 1, dead: 1, paused: false },
        { topic: 'sms', ...none, ...late, paused: false },
      ],
    });
  });

  it('forecasts an hour, a day and a month, of all topics or of one', async () => {
    for (const delay of ['30m', '30m', '10h', '20d', '40d']) await pitstop.store({}, { in: delay });
    await pitstop.store({}, { topic: 'sms', in: '30m' });
    const forecast = async (query) => {
      const { step, steps } = (await call(`GET api/forecast?${query}`)).body;
      const hours = (step * steps.length) / 3_600_000;
      return { hours, count: steps.reduce((sum, { count }) => sum + count, 0) };
    };

    expect(await forecast('')).toEqual({ hours: 1, count: 3 });
    expect(await forecast('range=day')).toEqual({ hours: 24, count: 4 });
    expect(await forecast('range=month')).toEqual({ hours: 720, count: 5 });
    expect(await forecast('range=month&topic=sms')).toEqual({ hours: 720, count: 1 });
  });

  it('filters and pages the list, and ignores an empty field', async () => {
    await server.storeDead({ id: 'a:dead' }, 'email');
    for (const id of ['a:1', 'a:2', 'b:1'])
      await pitstop.store({ id }, { topic: 'sms', at: LATER });

    expect(await ids('topic=&state=&idPrefix=&cursor=&limit=')).toHaveLength(4);
    expect(await ids('state=dead')).toEqual(['a:dead']);
    expect(await ids('topic=sms&idPrefix=a:')).toEqual(['a:1', 'a:2']);
    expect(await ids('idPrefix=.*')).toEqual([]);
    const { cursor } = (await call('GET api/messages?limit=3')).body;
    expect(await ids(`limit=3&cursor=${encodeURIComponent(cursor)}`)).toEqual(['b:1']);
  });

  it('keeps a row small, and gives the whole message on its own', async () => {
    const message = { id: 'big', to: 'a@b.c', text: 'x'.repeat(900_000) };
    await server.storeDead(message, 'email', new UnrecoverableError('y'.repeat(900)));

    const [row] = (await call('GET api/messages')).body.items;
    const whole = (await call('GET api/messages/big')).body;

    expect(row.preview).toMatch(/^to: "a@b.c", text: "x+…$/);
    expect(JSON.stringify(row).length).toBeLessThan(800);
    expect(whole).toMatchObject({ state: 'dead', attempts: 1, message, upcoming: [] });
    expect(whole.lastError.message).toContain('y'.repeat(900));
    expect(whole.lastError.stack).toContain('UnrecoverableError');
  });

  it('gives a schedule with its next five times', async () => {
    await pitstop.store({ id: 'a' }, { every: '1 year', start: LATER, limit: 9 });

    const { body } = await call('GET api/messages/a');

    expect(body.schedule).toMatchObject({ every: '1 year', start: LATER, remaining: 9 });
    expect(body.upcoming).toEqual([0, 1, 2, 3, 4].map((n) => `210${n}-01-01T00:00:00.000Z`));
  });

  it('runs a message now', async () => {
    await pitstop.store({ id: 'a' }, LATER);

    expect((await call('POST api/messages/a/run')).status).toBe(204);

    expect((await server.take('default')).context.id).toBe('a');
  });

  it('reschedules a message, from the body or the query', async () => {
    await pitstop.store({ id: 'a' }, { in: '1h' });

    await call('POST api/messages/a/reschedule', { body: { at: LATER } });
    expect((await pitstop.get('a')).dueAt.toISOString()).toBe(LATER);
    await call('POST api/messages/a/reschedule?at=2101-01-01T01:00:00%2B01:00');
    expect((await pitstop.get('a')).dueAt.toISOString()).toBe('2101-01-01T00:00:00.000Z');
  });

  it('retries one dead message, and no message that is not dead', async () => {
    await server.storeDead({ id: 'a' }, 'email');
    await pitstop.store({ id: 'waiting' }, LATER);

    expect((await call('POST api/messages/a/retry')).status).toBe(204);
    expect((await call('POST api/messages/waiting/retry')).status).toBe(409);

    expect(await pitstop.get('a')).toMatchObject({ state: 'scheduled', attempts: 0 });
    expect((await pitstop.get('waiting')).dueAt.toISOString()).toBe(LATER);
  });

  it('retries the dead messages of one topic', async () => {
    for (const id of ['a1', 'b1', 'b2']) await server.storeDead({ id }, 'email');
    await server.storeDead({ id: 'other' }, 'sms');

    expect((await call('POST api/retry-dead?topic=email&idPrefix=a')).body).toEqual({ count: 1 });
    expect((await call('POST api/retry-dead?topic=email')).body).toEqual({ count: 2 });

    expect(await ids('state=dead')).toEqual(['other']);
  });

  it('refuses to move a running message, but deletes it', async () => {
    await pitstop.store({ id: 'a' }, { in: 0 });
    await server.take('default');

    const moves = CHANGES.filter(
      (line) => line.startsWith('POST api/message') && !/notify|cancel|pause|resume/.test(line),
    );
    await expectStatus(call, moves, 409);
    await expectStatus(call, ['DELETE api/messages/a'], 204);

    expect(await pitstop.get('a')).toBeNull();
  });

  it('answers 404 for an unknown id', async () => {
    const lines = CHANGES.filter((line) => line.includes('api/message'));
    await expectStatus(call, [...lines, 'GET api/messages/a', 'GET api/message?id=a'], 404);
  });

  it('finds any id: in the query, and in the path where a path can hold it', async () => {
    const inPath = [
      'a/b',
      'a/run',
      '100%',
      '%2F',
      'a b+c',
      '注文 №7 🚚',
      'a?b#c&d;e',
      '$ne',
      'a\\b',
    ];
    const inQuery = [...inPath, '.', '..', 'é'.repeat(512)];
    const routes = [
      ...inPath.map((id) => [id, (action) => `api/messages/${encodeURIComponent(id)}${action}`]),
      ...inQuery.map((id) => [id, (action) => `api/message${action}?id=${encodeURIComponent(id)}`]),
    ];

    for (const [id, route] of routes) {
      await pitstop.store({ id }, LATER);
      expect((await call(`GET ${route('')}`)).body.id).toBe(id);
      await expectStatus(call, [`POST ${route('/run')}`, `DELETE ${route('')}`], 204);
      expect(await pitstop.get(id)).toBeNull();
    }
  });

  it('answers 400 to bad input, naming the field', async () => {
    await pitstop.store({ id: 'a' }, LATER);
    const cases = [
      ['GET api/messages?topic[$ne]=x', 'topic'],
      ['GET api/messages?__proto__=x', '__proto__'],
      ['GET api/messages?topic=a&topic=b', 'topic'],
      ['GET api/messages?topic=%00', 'topic'],
      ['GET api/messages?idPrefix=%00', 'idPrefix'],
      ['GET api/messages?stat=dead', 'Did you mean state'],
      ['GET api/messages?state=late', 'state'],
      ['GET api/messages?limit=0', 'limit'],
      ['GET api/messages?limit=1001', 'limit'],
      ['GET api/messages?limit=1.5', 'limit'],
      ['GET api/messages?cursor=nonsense', 'cursor'],
      ['GET api/stats?maxAge=-1', 'maxAge'],
      ['GET api/forecast?range=year', 'range'],
      ['GET api/message', 'id'],
      [`GET api/message?id=${'x'.repeat(513)}`, 'id'],
      ['DELETE api/messages/a?id=b', 'id'],
      ['DELETE api/message', 'id', { id: { $ne: null } }],
      ['POST api/retry-dead', 'topic'],
      ['POST api/retry-dead?topic=a', 'idPrefix', { idPrefix: null }],
      ['POST api/pause', 'topic', { topic: { $ne: 'x' } }],
      ['POST api/retry-dead?topic=a&idPrefix=', 'idPrefix'],
      ['POST api/pause', 'body', ['email']],
      ['POST api/messages/a/reschedule', 'at'],
      ['POST api/messages/a/reschedule?at=tomorrow', 'at'],
      ['POST api/messages/a/reschedule?at=2100-02-30T00:00:00Z', 'at'],
      ['POST api/messages/a/reschedule?at=2100-01-01T00:00:00', 'at'],
    ];

    for (const [line, field, body] of cases) {
      const message = expect.stringMatching(new RegExp(`\\b${field}\\b`));
      expect([line, (await call(line, { body })).body]).toEqual([
        line,
        { statusCode: 400, message },
      ]);
    }
    expect((await pitstop.get('a')).dueAt.toISOString()).toBe(LATER);
  });

  it('answers 503 when the storage fails, and does not cache the failure', async () => {
    jest.spyOn(server.storage, 'count').mockRejectedValueOnce(new Error('disk is gone'));

    expect((await call('GET api/stats')).status).toBe(503);
    expect((await call('GET api/stats')).status).toBe(200);
  });

  it('scans once for many readers, and again after a change or when asked', async () => {
    // Time stands still, so no result can expire.
    const clock = jest.spyOn(performance, 'now').mockReturnValue(1000);
    const scans = [jest.spyOn(pitstop, 'stats'), jest.spyOn(pitstop, 'forecast')];
    const read = async (query = '') => {
      const [stats] = await Promise.all(
        ['stats', 'stats', 'forecast', 'forecast'].map((name) => call(`GET api/${name}?${query}`)),
      );
      return { scans: scans.map((scan) => scan.mock.calls.length), ...stats.body };
    };

    expect(await read()).toMatchObject({ scans: [1, 1], topics: [] });
    expect(await read()).toMatchObject({ scans: [1, 1] });
    await call('POST api/pause', { body: { topic: 'email' } });
    expect(await read()).toMatchObject({ scans: [2, 2], topics: [{ paused: true }] });
    await call('POST api/resume?topic=email');
    expect(await read()).toMatchObject({ scans: [3, 3], topics: [] });
    clock.mockReturnValue(1500);
    expect(await read('maxAge=500')).toMatchObject({ scans: [3, 3], age: 500 });
    expect(await read('maxAge=499')).toMatchObject({ scans: [4, 4], age: 0 });
  });
});

describe('the API for messages with steps', () => {
  const read = async ({ call }, id) => (await call(`GET api/messages/${id}`)).body;
  const TIME = expect.stringMatching(/^\d{4}-.*Z$/);

  it('sends the first and the latest failures of a step, and says that its retry is awaited', async () => {
    const server = await serveSagas('retrying');

    const body = await read(server, 'retrying');

    expect(body).toMatchObject({ attempts: 0, waitsFor: ['stepRetry'], hasSteps: true });
    expect((await server.call('GET api/attention')).body.items).toMatchObject([
      { kind: 'stepRetrying', id: 'retrying', count: 1, error: `No carrier ${MARKUP}` },
    ]);
    const failures = body.timeline.filter(({ kind }) => kind === 'failure');
    expect(
      failures.map(({ attempt, omitted, isPending }) => [attempt, omitted, isPending]),
    ).toEqual([
      [1, 0, false],
      [9, 7, false],
      [10, 0, false],
      [11, 0, false],
      [12, 0, true],
    ]);
    expect(failures.at(-1)).toMatchObject({
      name: 'ship',
      error: { message: `No carrier ${MARKUP}` },
      retryAt: body.nextAttemptAt,
    });
  });

  it('shows the cause of the undos, the retry of one, and its failure until that is forgotten', async () => {
    const server = await serveSagas('undoing', 'stuck');
    const { call, events, refunds } = server;

    expect(await read(server, 'undoing')).toMatchObject({
      waitsFor: ['undoRetry'],
      undoing: true,
      cancelled: false,
    });
    const failure = { kind: 'failure', name: 'charge', isUndo: true, retryAt: null };
    expect((await read(server, 'stuck')).timeline.slice(-2)).toMatchObject([
      { kind: 'undoing', at: TIME, error: { message: `Lost ${MARKUP}` } },
      { ...failure, isForgotten: false, isPending: false },
    ]);

    refunds.areWorking = true;
    await Promise.all([each(events, 'dead', ['stuck']), call('POST api/messages/stuck/retry')]);
    expect((await read(server, 'stuck')).timeline.slice(-2)).toMatchObject([
      { ...failure, isForgotten: true },
      { kind: 'undo', name: 'charge', at: TIME },
    ]);
  });

  it('cancels a message, and then has its timeline in history, but not in a list', async () => {
    const server = await serveSagas('retrying');
    const { call, events, pitstop, refunds } = server;
    refunds.areWorking = true;
    await pitstop.pause('flow');

    await expectStatus(call, ['POST api/messages/retrying/cancel'], 204);
    const body = await read(server, 'retrying');
    expect(body).toMatchObject({ cancelled: true, undoing: false, waitsFor: ['pause'] });
    expect(body.timeline.filter(({ isPending }) => isPending)).toEqual([]);
    await Promise.all([each(events, 'cancelled', ['retrying']), pitstop.resume('flow')]);

    const rows = async (query) => (await call(`GET api/history?${query}`)).body.items;
    const [{ timeline }] = await rows('id=retrying');
    expect([...timeline.slice(0, 2), ...timeline.slice(-2)]).toMatchObject([
      { kind: 'step', result: { value: { cents: '1200' }, types: { cents: 'bigint' } } },
      { kind: 'children', endedBy: 'children', endedAt: TIME, isOpen: false },
      { kind: 'cancel', at: TIME },
      { kind: 'undo', name: 'charge' },
    ]);
    const listed = await rows('outcome=cancelled');
    expect(listed.map((row) => [row.id, 'timeline' in row])).toEqual([['retrying', false]]);
    expect(await rows('topic=label')).toMatchObject([{ parentId: 'retrying' }]);
    const { steps } = (await call('GET api/trend?topic=flow')).body;
    expect(steps.reduce((sum, { cancelled }) => sum + cancelled, 0)).toBe(1);
  });

  it('knows of steps before the first has run, deletes any other message on a cancel, and refuses a late one', async () => {
    const server = await serveSagas();
    const { call, pitstop } = server;
    await pitstop.store({}, { id: 'new', topic: 'flow', at: LATER });
    await pitstop.store({}, { id: 'plain', topic: 'label', at: LATER });

    expect(await read(server, 'new')).toMatchObject({ hasSteps: true, timeline: [] });
    expect(await read(server, 'plain')).toMatchObject({ hasSteps: false });
    await expectStatus(call, ['POST api/messages/plain/cancel'], 204);
    expect(await pitstop.get('plain')).toBeNull();
    jest.spyOn(pitstop, 'cancel').mockResolvedValue(false);
    await expectStatus(call, ['POST api/messages/new/cancel'], 409);
  });
});

afterEach(() => {
  jest.restoreAllMocks();
});
