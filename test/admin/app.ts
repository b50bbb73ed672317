import { afterEach, jest } from '@jest/globals';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { PitstopAdminModule } from '../../src/admin/index.js';
import {
  MemoryStorage,
  PitstopEvents,
  PitstopModule,
  PitstopService,
  UnrecoverableError,
} from '../../src/index.js';

// Middie requires an ES module, which Jest cannot do before Node 24. It only runs middleware, and
// the dashboard has none.
jest.unstable_mockModule('@fastify/middie', () => ({ default: undefined }));
const { FastifyAdapter } = await import('@nestjs/platform-fastify');

export const platforms = ['express', 'fastify'];

const cleanUps = [];
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});

/** Serves an app with the dashboard on a free loopback port, until the test ends. */
export async function serve({
  platform = 'express',
  admin = PitstopAdminModule.forRoot({ allowAnonymous: true }),
  path = '/pitstop',
  storage = new MemoryStorage(),
  imports = [],
  options = {},
  providers = [],
  appOptions = {},
  configure = undefined,
} = {}) {
  @Module({
    imports: [PitstopModule.forRoot({ storage, ...options }), admin, ...imports],
    providers,
  })
  class AppModule {}

  const adapter =
    platform === 'express' ? new ExpressAdapter() : new FastifyAdapter({ skipMiddie: true });
  const app = await NestFactory.create(AppModule, adapter, {
    logger: false,
    abortOnError: false,
    forceCloseConnections: true,
    ...appOptions,
  });
  cleanUps.push(() => app.close());
  configure?.(app);
  await app.listen(0, '127.0.0.1');

  const origin = await app.getUrl();
  const url = origin + path;
  const pitstop = app.get(PitstopService);
  const events = app.get(PitstopEvents);

  /** Such as `call('GET api/stats')`. */
  async function call(line, { body, headers } = {}) {
    const [method, route = ''] = line.split(' ');
    const response = await fetch(route ? `${url}/${route}` : url, {
      method,
      headers: { ...(body && { 'content-type': 'application/json' }), ...headers },
      body: body && JSON.stringify(body),
    });
    const text = await response.text();
    const isJson = response.headers.get('content-type')?.includes('json');
    return {
      status: response.status,
      headers: response.headers,
      body: isJson ? JSON.parse(text) : text,
    };
  }

  const nextEvent = (name) =>
    new Promise((resolve) => {
      const off = events.on(name, (event) => {
        off();
        resolve(event);
      });
    });

  /** Takes the next delivery of a topic, and leaves it running until the test ends. */
  async function take(topic) {
    const listener = pitstop.listen({ topics: [topic] });
    const { value } = await listener[Symbol.asyncIterator]().next();
    cleanUps.push(() => value.ack());
    return { ...value, listener };
  }

  /** Stores a message and fails it for good. Nothing else of its topic may be due. */
  async function storeDead(
    message,
    topic,
    error = new UnrecoverableError('Card declined'),
    timing = {},
  ) {
    await pitstop.store(message, { topic, ...timing });
    const { nack, listener } = await take(topic);
    const dead = nextEvent('dead');
    await nack(error);
    await Promise.all([dead, listener.stop()]);
  }

  return { app, origin, url, pitstop, storage, call, nextEvent, take, storeDead };
}

const forOne = (method, action = '', query = '') => [
  `${method} api/messages/a${action}${query && `?${query}`}`,
  `${method} api/message${action}?id=a${query && `&${query}`}`,
];

/** Every route, with input that is valid if the message `a` is stored with `keepResult`. */
export const READS = [
  ...['GET', 'GET app.js', 'GET app.css', 'GET icon.svg'],
  ...[
    ...['access', 'stats', 'forecast', 'messages', 'attention', 'trend?topic=default', 'workers'],
    ...['history', 'history?id=a', 'history?search=e', 'schedules', 'dead', 'dead-groups'],
    ...['paused-keys', 'limits', 'subscriptions'],
  ].map((route) => `GET api/${route}`),
  ...forOne('GET'),
  ...forOne('GET', '/outlook'),
  ...forOne('GET', '/result'),
];
export const CHANGES = [
  'POST api/pause?topic=default',
  'POST api/resume?topic=default',
  'POST api/retry-dead?topic=default',
  'POST api/reclaim?worker=gone',
  'POST api/limits?topic=default&concurrency=1',
  'DELETE api/limits?topic=default',
  'POST api/unsubscribe?topic=default&subscriber=mail',
  ...['retry', 'remove'].map((action) => `POST api/dead/${action}?group=${'x'.repeat(22)}`),
  ...forOne('POST', '/notify', 'name=paid'),
  ...forOne('POST', '/reschedule', 'at=2100-01-01T00:00:00Z'),
  ...['/run', '/retry', '/pause', '/resume', '/cancel'].flatMap((action) => forOne('POST', action)),
  ...forOne('DELETE'),
];

/** Calls each route in turn, and expects one status of them all. */
export async function expectStatus(call, lines, status, options = {}) {
  for (const line of lines) {
    expect([line, (await call(line, options)).status]).toEqual([line, status]);
  }
}
