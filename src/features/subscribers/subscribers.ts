// How subscribers work.
//
// A store on a topic with subscribers is an ordinary store, of the original. Each process with a
// subscriber of that topic has a `Copier` for it. That claims the due originals, and stores a copy
// for each subscription in the `SubscriptionList`, whichever service it belongs to. A copy is an
// ordinary message in the topic `<topic>/<subscriber>`, for which the subscriber is the only
// handler.
import { setTimeout as sleep } from 'node:timers/promises';
import { PitstopError, PitstopValidationError } from '../../core/errors.js';
import { originalIdOf } from '../../core/message/derived-id.js';
import { show } from '../../core/message/show.js';
import { copyTopicOf, parseSubscriber } from '../../core/message/subscriber.js';
import { ALL_TOPICS, parseTopic } from '../../core/message/topic.js';
import type { Engine } from '../../engine/engine.js';
import type { ContextFields } from '../../engine/pipeline.js';
import type { HandlerRegistry } from '../../handlers/handler-registry.js';
import type { Registration } from '../../handlers/registration.js';
import { onDeadTopicsOf, type Topics } from '../../handlers/topic-options.js';
import type { StoreCheck } from '../../producer/producer.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import { storageError } from '../../storage/storage-error.js';
import { readWorkers, workerIdOf } from '../workers/worker-records.js';
import { SubscriptionList, type StoredSubscription } from './subscription-list.js';
import { MAX_LIST_AGE, WildcardGuard } from './wildcard-guard.js';

/** A store that may concern a subscription starts a new read of a list that is older than this. */
const REFRESH_FOR_STORES = 10_000;

/** Gives a subscriber the id of the original, and the id of its copy beside that. */
export const COPY_CONTEXT: ContextFields = ({ id }) => ({ id: originalIdOf(id) ?? id, copyId: id });

/** Stores and ends subscriptions, and keeps the rest of this process in line with them. */
export class Subscribers {
  readonly list: SubscriptionList;
  readonly wildcardGuard: WildcardGuard;
  /** The subscribers of this process, by the topic of their copies. */
  private own = new Map<string, Omit<StoredSubscription, 'since'>>();
  /** The topics in which a handler of `'*'` has come across a copy. */
  private readonly topicsWithCopies = new Set<string>();
  private hasSubscribed = false;

  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly handlers: HandlerRegistry,
    private readonly topics: Topics,
  ) {
    this.list = new SubscriptionList(requests);
    this.list.onChange = () => this.updateRoutes();
    this.wildcardGuard = new WildcardGuard(requests, this.list, (topic) => {
      this.topicsWithCopies.add(topic);
      queueMicrotask(() => this.updateRoutes());
    });
  }

  /** The topics of the copies that this process's subscribers get. */
  get ownTopics(): string[] {
    return [...this.own.keys()];
  }

  /** Reads the stored subscriptions, and throws if one of these handlers conflicts with them. */
  async init(handlers: readonly Registration[]): Promise<void> {
    for (const { topic, subscriber, steps } of handlers) {
      if (subscriber) this.own.set(topic, { ...subscriber, steps });
    }
    if (!this.requests.storage.supports.extension) return;
    try {
      await this.list.refresh();
    } catch (error) {
      // A process that only stores may lack the right to read.
      if (handlers.length > 0) throw storageError(error, 'read the subscriptions');
    }
    // A new subscriber waits only for the handlers of `'*'` whose workers are listed already. This
    // process is not listed yet, so it must read the subscriptions again before it delivers.
    this.list.expire();
    for (const handler of handlers) this.refuseConflict(handler);
  }

  /** Throws if a handler or a listener would take a subscriber's messages, or add to them. */
  refuseConflict(registration: Registration): void {
    const { name, topic, role } = registration;
    const [subscriber] = this.list.of(topic);
    if (subscriber && role !== 'copier') {
      throw new PitstopError(
        'PITSTOP_SETUP',
        `${name} takes ${show(topic)} as a plain handler, but that topic has the subscriber ` +
          `${show(subscriber.name)}. A topic has either kind, and not both: make each a ` +
          '`subscriber`, or end the subscriptions with `unsubscribe` first.',
      );
    }
    const taken = role === 'subscriber' ? [] : [topic];
    for (const used of [...taken, ...onDeadTopicsOf(registration, this.topics)]) {
      const problem = this.whyOnlyCopies(used);
      if (problem) throw new PitstopError('PITSTOP_SETUP', `${name}: ${problem}`);
    }
  }

  readonly storeCheck: StoreCheck = ({ record: { topic, terms } }) => {
    const hasKeepResult = terms?.keepResult !== undefined;
    if (!hasKeepResult && !topic.includes('/')) return;
    // A store does not wait for this read, because its transaction may hold the last connection.
    if (this.requests.storage.supports.extension && this.list.age > REFRESH_FOR_STORES) {
      this.list.refresh().catch(() => undefined);
    }
    const problem = this.whyOnlyCopies(topic);
    if (problem) throw new PitstopValidationError(problem);
    const hasSubscribers = this.list.of(topic).length > 0 || this.hasOwnSubscriber(topic);
    if (!hasKeepResult || !hasSubscribers) return;
    throw new PitstopValidationError(
      `Topic ${show(topic)} has subscribers, so its message has no one result. Leave \`keepResult\` out.`,
    );
  };

  /** Stores the subscriptions of this process, and resolves once every process honours them. */
  async subscribe(): Promise<void> {
    if (this.own.size === 0) return;
    await this.callLimiter.extend('`subscriber`');
    const since = this.requests.clock.now();
    await this.update('store the subscriptions', (stored) => {
      const changed = [...this.own].filter(
        ([topic, { steps }]) => this.list.ownerOf(topic)?.steps !== steps,
      );
      if (changed.length === 0) return undefined;
      const list = new Map(stored.map((each) => [copyTopicOf(each), each]));
      for (const [topic, own] of changed) {
        list.set(topic, { ...own, since: list.get(topic)?.since ?? since });
      }
      return [...list.values()];
    });
    this.hasSubscribed = true;
    this.updateRoutes();
    await this.waitForWildcards(since);
  }

  async unsubscribe(givenTopic: unknown, name: unknown): Promise<boolean> {
    const topic = parseTopic(givenTopic);
    if (name === undefined) throw missingSubscriber(topic);
    const copyTopic = copyTopicOf(parseSubscriber(topic, name));
    await this.callLimiter.ensureOpen();
    this.requests.storage.requireExtension('`unsubscribe`');
    return this.update('end the subscription', (stored) => {
      const others = stored.filter((each) => copyTopicOf(each) !== copyTopic);
      return others.length < stored.length ? others : undefined;
    });
  }

  private update(action: string, change: Parameters<SubscriptionList['update']>[0]) {
    return this.list.update(change).catch((error) => {
      throw storageError(error, action);
    });
  }

  /** Waits until no live handler of `'*'` can still be working from a list without our topics. */
  private async waitForWildcards(now: number): Promise<void> {
    const since = Math.max(...this.ownTopics.map((topic) => this.list.ownerOf(topic)?.since ?? 0));
    if (now - since >= MAX_LIST_AGE) return;
    const workers = await this.callLimiter.use('read', 'list the workers', readWorkers);
    workers.delete(workerIdOf(this.engine.origin));
    const hasWildcard = [...workers.values()].some(({ topics }) => topics.includes(ALL_TOPICS));
    if (hasWildcard) await sleep(MAX_LIST_AGE);
  }

  private whyOnlyCopies(topic: string): string | undefined {
    const owner = this.own.get(topic) ?? this.list.ownerOf(topic);
    return (
      owner &&
      `Topic ${show(topic)} is only for the copies that the subscriber ${show(owner.name)} gets. ` +
        `Use ${show(owner.topic)}, or another topic.`
    );
  }

  private hasOwnSubscriber(topic: string): boolean {
    return [...this.own.values()].some((subscriber) => subscriber.topic === topic);
  }

  /**
   * Stops claiming the topics that a handler of `'*'` must leave to subscribers, and the topics
   * whose last subscription has ended.
   */
  private updateRoutes(): void {
    const { list, handlers, engine } = this;
    const ofSubscribers = list.all.flatMap((each) => [each.topic, copyTopicOf(each)]);
    const copied = this.hasSubscribed ? [...this.own.values()].map(({ topic }) => topic) : [];
    handlers.exclude({
      fromWildcard: [...ofSubscribers, ...this.topicsWithCopies],
      altogether: copied.filter((topic) => list.of(topic).length === 0),
    });
    engine.routesChanged();
    engine.wake({});
  }
}

/** Returns the error for an `unsubscribe` with one argument, which is often the topic of copies. */
function missingSubscriber(given: string): PitstopValidationError {
  const [, topic = given, name = 'mail'] = /^(.+)\/([^/]+)$/.exec(given) ?? [];
  return new PitstopValidationError(
    "unsubscribe needs the subscriber's name as its second argument, as in " +
      `unsubscribe(${show(topic)}, ${show(name)}).`,
  );
}
