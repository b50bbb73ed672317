import * as v from 'valibot';
import { z } from 'zod';
import {
  defineTopic,
  OnDeferredBatch,
  OnDeferredMessage,
  sqlSession,
  type BatchItem,
  type ChildEntry,
  type DeliveryContext,
  type HistoryPage,
  type Message,
  type MessagePage,
  type Notice,
  type PitstopConfig,
  type PitstopService,
  type StepContext,
  type StoredMessage,
  type StoreEntry,
  type Topic,
} from '../../src/index.js';

class EmailDto {
  to!: string;
}
const Email = defineTopic('email', EmailDto);

export class Handlers {
  @OnDeferredMessage(Email)
  right(message: EmailDto, context: DeliveryContext) {
    return [message, context];
  }

  @OnDeferredMessage(Email)
  noParameters() {}

  // @ts-expect-error -- another type
  @OnDeferredMessage(Email)
  wrong(message: { count: number }) {
    return message;
  }

  // @ts-expect-error -- asks for more than the topic has
  @OnDeferredMessage(Email)
  greedy(message: { to: string; cc: string }) {
    return message;
  }
}

export async function store(pitstop: PitstopService) {
  await pitstop.store({ id: 7, to: 'a' }, { topic: Email, in: '1h' });
  await pitstop.store({ anything: true }, { topic: 'untyped' });
  await pitstop.store({ anything: true }, new Date(0));
  await pitstop.storeMany([{ message: { to: 'a' }, topic: Email }]);
  // @ts-expect-error -- a wrong field type
  await pitstop.store({ to: 5 }, { topic: Email });
  // @ts-expect-error -- a missing field
  await pitstop.storeMany([{ message: {}, topic: Email }]);
  // @ts-expect-error -- an unknown option
  await pitstop.store({}, { delay: 5000 });

  for await (const { message } of pitstop.listen({ topics: [Email] })) message.to.trim();
}

/** Compiles only if the value is a `T`, and is not `any`. */
declare function is<T>(): <V extends T>(
  value: V,
  ...notAny: 0 extends 1 & V ? [never] : []
) => void;

const Order = defineTopic(
  'order',
  z.object({ total: z.string().transform(Number), by: z.string().default('post') }),
);
const Visit = defineTopic('visit', v.object({ at: v.pipe(v.number(), v.transform(String)) }));
interface Ping {
  host: string;
}
const Ping = defineTopic<Ping>('ping');
const Urgent = defineTopic<{ to: string; level: number }>('urgent');
// @ts-expect-error -- neither a class nor a schema
defineTopic('none', undefined);
// @ts-expect-error -- a message is an object
defineTopic('text', z.string());

export class SchemaHandlers {
  @OnDeferredMessage(Order)
  output(_: { total: number; by: string }) {}

  @OnDeferredMessage(Visit, { steps: true })
  steps(_: { at: string }, _context: StepContext) {}

  @OnDeferredBatch(Order)
  batch(_: BatchItem<{ total: number }>[]) {}

  @OnDeferredMessage(Ping, { transactional: true })
  typeOnly(_: Ping, _context: DeliveryContext<{ query(): void }>) {}

  // @ts-expect-error -- the input, and not the output
  @OnDeferredMessage(Order)
  input(_: { total: string }) {}

  // @ts-expect-error -- the input, and not the output
  @OnDeferredBatch(Order)
  batchOfInput(_: BatchItem<{ total: string }>[]) {}

  // @ts-expect-error -- another type
  @OnDeferredMessage(Ping)
  wrong(_: EmailDto) {}
}

export async function storeInputs(pitstop: PitstopService) {
  await pitstop.store({ total: '7' }, { topic: Order });
  await pitstop.store({ host: 'a' }, { topic: Ping, headers: { a: 1, b: undefined } });
  // @ts-expect-error -- the output, and not the input
  await pitstop.store({ total: 7 }, { topic: Order });
  // @ts-expect-error -- a missing field
  await pitstop.store({}, { topic: Ping });
  // @ts-expect-error -- headers are flat
  await pitstop.store({}, { headers: { user: { id: 1 } } });
  for await (const { message } of pitstop.listen({ topics: [Order] })) is<number>()(message.total);
}

export async function storeSeveralTopics(pitstop: PitstopService, hosts: string[]) {
  const pings = hosts.map((host) => ({ topic: Ping, message: { host } }));
  const emails = hosts.map((to) => ({ topic: Email, message: { to } }));
  await pitstop.storeMany([
    { topic: Email, message: { to: 'a' } },
    { topic: Order, message: { total: '7' }, in: '1h' },
    { topic: 'untyped', message: { anything: true } },
    { message: {} },
  ]);
  await pitstop.storeMany(pings);
  await pitstop.storeMany([{ topic: Email, message: { to: 'a' } }, ...pings]);
  await pitstop.storeMany([...pings, ...emails]);
  // prettier-ignore
  {
    // @ts-expect-error -- the messages are swapped
    await pitstop.storeMany([{ topic: Email, message: { host: 'a' } }, { topic: Ping, message: { to: 'a' } }]);
    // @ts-expect-error -- the second has only the fields of the first
    await pitstop.storeMany([{ topic: Email, message: { to: 'a' } }, { topic: Urgent, message: { to: 'a' } }]);
    // @ts-expect-error -- an unknown option
    await pitstop.storeMany([{ topic: Email, message: { to: 'a' } }, { message: {}, delay: 5 }]);
    // @ts-expect-error -- a wrong message in a list
    await pitstop.storeMany(hosts.map((host) => ({ topic: Email, message: { host } })));
  }
}

export async function read(pitstop: PitstopService) {
  const [listed] = (await pitstop.list({ topic: Order, state: 'dead' })).items;
  const [row] = (await pitstop.history({ topic: Email })).items;
  is<string>()(listed!.message.total);
  is<string>()(row!.message.to);
  // @ts-expect-error -- no such field
  void listed!.message.to;
  // @ts-expect-error -- no such field
  void row!.message.total;
}

export async function steps({ children, waitFor }: StepContext, hosts: string[]) {
  await children('mixed', [
    { topic: Email, message: { to: 'a' } },
    { topic: Order, message: { total: '7' } },
    { topic: 'untyped', message: { anything: true } },
  ]);
  const pings = hosts.map((host) => ({ topic: Ping, message: { host } }));
  const [end] = await children<number>('with a result', pings);
  if (end?.outcome === 'acked') is<number>()(end.result);
  // @ts-expect-error -- a wrong message
  await children('wrong', [{ topic: Email, message: { host: 'a' } }]);
  // @ts-expect-error -- a child has no id
  await children('named', [{ topic: Ping, message: { host: 'a' }, id: 'a' }]);

  const notice = await waitFor('answer', { timeout: '1h', notices: ['yes', 'no'] });
  is<'yes' | 'no'>()(notice!.name);
  // @ts-expect-error -- not one of the notices
  void (notice?.name === 'maybe');
  const typed = await waitFor<number, 'yes'>('answer', { timeout: '1h', notices: ['yes'] });
  is<{ name: 'yes'; value: number }>()(typed!);
}

export async function storeAgain(pitstop: PitstopService, { id, schedule }: StoredMessage) {
  await pitstop.store({ to: 'a' }, { id, topic: Email, ...schedule });
  await pitstop.storeMany([{ message: { to: 'a' }, id, topic: Email, ...schedule }]);
  pitstop.preview({ ...schedule }, 3);
}

export const options: PitstopConfig = {
  context: { capture: () => ({ tenant: process.env.TENANT }), restore: (_, next) => next() },
  transactions: { current: () => undefined, run: (work) => work(sqlSession(async () => [])) },
};

/** All of this compiled against 0.2.0. */
export async function asReleased<T extends object>(
  pitstop: PitstopService,
  { children, waitFor }: StepContext,
  topic: Topic<T>,
  message: Message<T>,
  entries: StoreEntry<T>[],
  anyTopic: Topic,
) {
  const instance: T = new topic.type();
  await pitstop.storeMany([{ topic, message }]);
  await pitstop.storeMany(entries);
  await pitstop.storeMany([] as StoreEntry[]);
  await pitstop.storeMany([]);
  await pitstop.storeMany<EmailDto>([{ topic: 'email', message: { to: 'a' } }]);
  await pitstop.storeMany([{ topic: anyTopic, message: { a: 1 } }]);
  await pitstop.storeMany([{ topic: Math.random() ? Email : 'other', message: { to: 'a' } }]);
  await pitstop.storeMany([{ topic: Email, message: new EmailDto() }] as const);
  const forward = (...args: Parameters<PitstopService['storeMany']>) => pitstop.storeMany(...args);
  await forward([{ message: { a: 1 } }]);

  const page: MessagePage = await pitstop.list({ topic: Email });
  const rows: HistoryPage = await pitstop.history({ topic: Email });
  const generic: MessagePage = await pitstop.list({ topic });
  void (await pitstop.list({ topic: Email })).items[0]?.message.id;
  void (await pitstop.list({ topic: anyTopic })).items[0]?.message.anything;
  void (await pitstop.history<{ n: number }>({ topic: Email })).items[0]?.message.n;
  is<EmailDto>()((await pitstop.history<EmailDto>({ topic: Email })).items[0]!.message);

  await children('any', [] as ChildEntry[]);
  await children('generic', [{ topic, message }]);
  await children('generic list', entries);
  const notice: Notice<number> | null = await waitFor<number>('a', { timeout: 1, notices: ['b'] });
  void ((await waitFor('a', { timeout: 1 }))?.name === 'b');

  const context: DeliveryContext = {
    ...{ id: 'a', topic: 'a', dueAt: new Date(), attempt: 1, deliveryKey: 'a' },
    signal: new AbortController().signal,
  };
  const withSteps: StepContext = {
    ...context,
    step: async (_, work) => work({} as never) as never,
    sleep: async () => {},
    waitFor: async <V>(name: string) => ({ name, value: undefined as V }),
    children: async <R>(_: string, all: readonly ChildEntry[]) =>
      all.map(() => ({ outcome: 'acked' as const, result: undefined as R })),
    progress: async () => {},
  };
  const inferred: Pick<StepContext, 'waitFor' | 'children'> = {
    waitFor: async (name, { timeout }) => (timeout ? null : { name, value: undefined as never }),
    children: async (_, all) =>
      all.map(({ topic }) => ({ outcome: 'acked', result: topic as never })),
  };
  const service: Pick<PitstopService, 'list' | 'history' | 'storeMany'> = {
    list: async (): Promise<MessagePage> => page,
    history: async <V>() => rows as HistoryPage<V>,
    storeMany: async (all) => all.map(({ id }) => ({ id: String(id), dueAt: null, kept: false })),
  };
  const delegating: Pick<PitstopService, 'list' | 'history' | 'storeMany' | 'listen'> = {
    list: (given) => pitstop.list(given),
    history: (given) => pitstop.history(given),
    storeMany: (all, given) => pitstop.storeMany(all, given),
    listen: (given) => pitstop.listen(given),
  };
  const topics = [Email].map(({ name, type }) => defineTopic(name, type));
  return [service, delegating, topics, inferred, instance, page, rows, generic, notice, withSteps];
}
