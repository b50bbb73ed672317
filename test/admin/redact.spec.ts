import { RequestMethod } from '@nestjs/common';
import { PitstopAdminModule } from '../../src/admin/index.js';
import { UnrecoverableError } from '../../src/index.js';
import { stepsHandler } from '../features/support.js';
import { each, handler, next } from '../support/app.js';
import { CHANGES, READS, serve } from './app.js';

const KINDS = ['headers', 'notice', 'payload', 'progress', 'result', 'stepResult'];
const secret = (kind) => ({ secret: `SECRET-${kind}` });

/** Lists the routes that the module has, as `METHOD path`. */
function routesOf({ controllers }: any) {
  const prototypes = controllers.map(({ prototype }) => Object.getPrototypeOf(prototype));
  const methods = prototypes.flatMap((prototype) =>
    Object.getOwnPropertyNames(prototype).map((name) => prototype[name]),
  );
  return methods
    .filter((method) => Reflect.hasMetadata('method', method))
    .flatMap((method) =>
      [Reflect.getMetadata('path', method)]
        .flat()
        .map((path) => `${RequestMethod[Reflect.getMetadata('method', method)]} ${path}`),
    );
}

/** Starts an app that has a value of each kind in each place, and gives all that its routes say. */
async function readEverything(redact) {
  const admin = PitstopAdminModule.forRoot({ allowAnonymous: true, redact });
  const flow = async ({ step, progress, waitFor }) => {
    await step('one', () => secret('stepResult'));
    await progress(secret('progress'));
    await waitFor('first', { timeout: '1h' });
    await waitFor('second', { timeout: '1h' });
    return secret('result');
  };
  const die = () => Promise.reject(new UnrecoverableError('No'));
  const { app, call, pitstop } = await serve({
    admin,
    options: { keepHistory: '1 day', drainTime: 0 },
    providers: [stepsHandler(flow), handler('paid', die, { subscriber: 'mail', onDead: 'failed' })],
  });
  const { events } = app.get(Symbol.for('pitstop:runtime'));
  const store = (id, options) =>
    pitstop.store(secret('payload'), { id, headers: secret('headers'), ...options });
  const settled = [
    each(events, 'acked', ['ended']),
    each(events, 'snoozed', ['a']),
    next(events, 'dead'),
  ];
  await pitstop.pause('flow');
  await store('ended', { topic: 'flow', keepResult: '1h' });
  await store('a', { topic: 'flow' });
  await store('original', { topic: 'paid' });
  await store('schedule', { topic: 'flow-less', every: '1 day' });
  for (const [id, name] of [
    ['ended', 'first'],
    ['ended', 'second'],
    ['a', 'first'],
  ]) {
    await pitstop.notify(id, name, secret('notice'));
  }
  await pitstop.resume('flow');
  await Promise.all(settled);

  const ids = ['ended', 'original', ...(await pitstop.list()).items.map(({ id }) => id)];
  const answers = [];
  // The reads come first, since the changes delete what there is to show.
  for (const line of [...READS, ...CHANGES]) {
    const isForOne = /messages\/a|id=a/.test(line);
    const lines = isForOne && line.startsWith('GET') ? ids.map((id) => withId(line, id)) : [line];
    for (const one of lines) answers.push(JSON.stringify((await call(one)).body));
  }
  return answers.join('\n');
}

const withId = (line, id) => line.replace(/(messages\/|id=)a\b/, `$1${encodeURIComponent(id)}`);
const kindsIn = (text) => KINDS.filter((kind) => text.includes(`SECRET-${kind}`));

it('has a sample request for every route, so that the other tests cover a new one', () => {
  const samples = [...READS, ...CHANGES].map((line) =>
    line.replace(/\?.*/, '').replace('messages/a', 'messages/:id').replace(/^GET$/, 'GET /'),
  );
  const routes = routesOf(PitstopAdminModule.forRoot({ allowAnonymous: true }));
  expect([...new Set(samples)].sort()).toEqual(routes.sort());
});

it('shows every kind of value without redact', async () => {
  expect(kindsIn(await readEverything(undefined))).toEqual(KINDS);
});

it('shows only what redact returns, also where another topic has inherited a payload', async () => {
  const seen = new Set();
  const text = await readEverything((value, { topic, kind }) => {
    seen.add(kind);
    // A rule for the topic that a payload was stored in must cover its copies and its deaths.
    const isInherited = ['paid/mail', 'failed'].includes(topic) && kind === 'payload';
    return isInherited ? value : { shown: kind };
  });

  expect([kindsIn(text), [...seen].sort()]).toEqual([[], KINDS]);
  expect(text).toContain('"preview":"shown: \\"payload\\""');
});

it('hides a value if redact throws, is asynchronous, or returns nothing or a cycle', async () => {
  const text = await readEverything((value, { kind }) => {
    if (kind === 'result') return Promise.resolve(value);
    if (kind === 'notice') return undefined;
    if (kind === 'progress') return Object.assign(value, { self: value });
    throw new Error(JSON.stringify(value));
  });

  expect(kindsIn(text)).toEqual([]);
  expect(text).toContain('"message":"[hidden]"');
  expect(text).not.toContain('"statusCode":5');
});
