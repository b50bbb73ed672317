import 'reflect-metadata';
import { AsyncLocalStorage } from 'node:async_hooks';
import { Module } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { built } from '../harness/build.mjs';
import { TOPIC } from '../settings.mjs';

const {
  OnDeferredBatch,
  OnDeferredMessage,
  PitstopEvents,
  PitstopModule,
  PitstopService,
  SnoozeError,
} = await import(built('index.js'));

export const NEST_OPTIONS = { logger: ['fatal', 'error', 'warn'], abortOnError: false };

/** Default settings, but for `autoStart`, which holds the backlog until the clock starts. */
export function pitstopModule({ server, uri, ...more }) {
  const place = server === 'sqlite' ? { path: uri } : { uri };
  const type = ['sqlite', 'postgres'].includes(server) ? server : 'mongo';
  return PitstopModule.forRoot({ type, ...place, autoStart: false, ...more });
}

export function appModule(metadata) {
  class AppModule {}
  Module(metadata)(AppModule);
  return AppModule;
}

const request = new AsyncLocalStorage();
const HEADERS = { tenant: 'tenant-1234', requestId: '0af76519-16cd-43dd-8448-eb211c80319c' };
const CONTEXT = {
  capture: () => request.getStore(),
  restore: (headers, next) => request.run(headers, next),
};

export async function open({
  uri,
  server,
  anyTopic,
  perTopic,
  perKey,
  batchSize,
  stale,
  keepHistory,
  context,
  subscribers,
  keepResult,
  blockFrom = Infinity,
  handle,
  acked,
}) {
  class Handler {
    handle(message) {
      if (context && request.getStore()?.tenant !== HEADERS.tenant) throw new Error('No tenant');
      if (batchSize) return message.forEach((item) => handle(item.message));
      if (message.n >= blockFrom) throw new SnoozeError('1h');
      if (keepResult) return handle(message) ?? { n: message.n, url: `/exports/${message.n}.csv` };
      return handle(message);
    }
  }
  const method = Object.getOwnPropertyDescriptor(Handler.prototype, 'handle');
  const options = {
    ...(perTopic && { perTopic }),
    ...(perKey && { perKey }),
    ...(batchSize && { size: batchSize }),
  };
  (batchSize ? OnDeferredBatch : OnDeferredMessage)(anyTopic ? '*' : TOPIC, options)(
    Handler.prototype,
    'handle',
    method,
  );

  const root = appModule({
    imports: [
      pitstopModule({
        server,
        uri,
        ...(keepHistory && { keepHistory }),
        ...(context && { context: CONTEXT }),
      }),
    ],
    providers: subscribers ? subscriberClasses(subscribers, handle) : [Handler],
  });
  const app = await NestFactory.createApplicationContext(root, NEST_OPTIONS);
  const pitstop = app.get(PitstopService);
  app
    .get(PitstopEvents)
    .on('acked', subscribers ? countCopies(subscribers, acked) : () => acked(1));
  if (stale) app.get(PitstopEvents).on('expired', () => acked(1));

  const inRequest = (call) => (context ? (given) => request.run(HEADERS, call, given) : call);

  return {
    store: inRequest((entry) => pitstop.store(messageOf(entry), optionsOf(entry))),
    storeMany: inRequest((entries) =>
      pitstop.storeMany(
        entries.map((entry) => ({ message: messageOf(entry), ...optionsOf(entry) })),
      ),
    ),
    remove: (id) => pitstop.remove(id),
    listen: (topics) => pitstop.listen({ topics }),
    start: () => pitstop.start(),
    async count() {
      const { topics } = await pitstop.stats();
      return topics.reduce((sum, topic) => sum + topic.scheduled + topic.running + topic.dead, 0);
    },
    close: () => app.close(),
  };
}

/** The first subscriber calls `handle`, and the others do nothing. */
function subscriberClasses(count, handle) {
  return Array.from({ length: count }, (_, index) => {
    class Subscriber {
      handle(message) {
        return index === 0 ? handle(message) : undefined;
      }
    }
    const method = Object.getOwnPropertyDescriptor(Subscriber.prototype, 'handle');
    OnDeferredMessage(TOPIC, { subscriber: `s${index}` })(Subscriber.prototype, 'handle', method);
    return Subscriber;
  });
}

/** Counts one message as acked for as many acked copies as there are subscribers. */
function countCopies(subscribers, acked) {
  let copies = 0;
  return ({ topic }) => {
    if (topic === TOPIC) return;
    copies++;
    if (copies % subscribers === 0) acked(1);
  };
}

const messageOf = ({ message, id }) => (id ? { id, ...message } : message);

function optionsOf({ topic, at, recurring, key, priority, stale, keepResult, tags }) {
  if (recurring) return { topic, every: '1h', start: at };
  const options = at ? { topic, at } : { topic };
  if (key !== undefined) options.key = key;
  if (priority) options.priority = priority;
  if (keepResult) options.keepResult = keepResult;
  if (tags) options.tags = tags;
  if (stale) options.expiresAfter = 1;
  return options;
}
