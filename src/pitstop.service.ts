import { Inject, Injectable } from '@nestjs/common';
import { checkKeys } from './core/input/known-keys.js';
import { optional, parseLength } from './core/input/values.js';
import type { TopicLimits } from './core/limits.js';
import type { MessageId } from './core/message/id.js';
import type { Topic } from './core/message/topic.js';
import type { Duration } from './core/schedule/duration.js';
import type { Instant } from './core/schedule/instant.js';
import {
  readHistory,
  type HistoryOptions,
  type HistoryPage,
} from './features/history/read-history.js';
import type { ReclaimOptions } from './features/reclaim/reclaim.js';
import type { MessageOutcome } from './features/results/outcome-of.js';
import type { ResultOptions } from './features/results/results.js';
import type {
  LimitOverride,
  LimitOverridePage,
  LimitsTarget,
  ListLimitsOptions,
} from './features/limits/overrides.js';
import type { NotifyOptions } from './features/steps/notices.js';
import type { TopicSubscription } from './features/subscribers/undeclared-subscriptions.js';
import type { PurgeResult } from './features/tenants/purge.js';
import type { PurgeFilter } from './features/tenants/purge-filter.js';
import type { Worker } from './features/workers/worker-records.js';
import type { ListenOptions, PitstopListener, SchemaListenOptions } from './handlers/listener.js';
import type { Runtime } from './module/runtime.js';
import { PITSTOP_RUNTIME } from './module/tokens.js';
import { preview, upcoming, type Upcoming } from './producer/preview.js';
import { toStoreOptions } from './producer/store-request.js';
import type {
  DeadFilter,
  ForecastOptions,
  ForecastStep,
  IdTarget,
  KeyTarget,
  ListOptions,
  Message,
  MessageDetails,
  MessageFilter,
  MessageOptions,
  MessagePage,
  PayloadList,
  PitstopStats,
  SessionOptions,
  StoredPayload,
  StoreEntry,
  StoreOptions,
  StoreResult,
  WithStoredSchedule,
} from './producer/types.js';

export interface RunDueOptions {
  /**
   * After this long, no more handlers are started. `runDue` still waits for those that are running.
   * Default: no limit.
   */
  timeout?: Duration;
}

/** Stores messages to be emitted later, and lets you see and change what is stored. */
@Injectable()
export class PitstopService {
  /** @internal */
  constructor(@Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime) {}

  /**
   * Stores a message to be emitted once, at `when`. If a message with the same `id` is already
   * stored, it is replaced. Resolves when the write is durable.
   */
  store(message: object, when: Instant): Promise<StoreResult>;
  /**
   * Stores a schedule that emits the message at `start`, and then at intervals of `every`. It stops
   * before `end`, or never if `end` is `null`.
   */
  store(
    message: object,
    start: Instant,
    end: Instant | null,
    every: Duration,
  ): Promise<StoreResult>;
  /**
   * Stores a message or a schedule, as the options describe. If they give no time, the message is
   * due now. Resolves when the write is durable.
   */
  store<T extends object = object>(
    message: Message<NoInfer<T>>,
    options: WithStoredSchedule<StoreOptions<T>>,
  ): Promise<StoreResult>;
  async store(message: object, ...args: unknown[]): Promise<StoreResult> {
    return this.runtime.producer.store(message, toStoreOptions(args));
  }

  /**
   * Stores several messages, and returns their results in order. It validates all entries before it
   * writes any. If some writes fail, it throws a `StoreManyError`.
   */
  storeMany<T extends object = object, Payloads extends PayloadList = T[]>(
    entries: {
      readonly [Index in keyof Payloads]: WithStoredSchedule<StoreEntry<Payloads[Index] & object>>;
    },
    options: SessionOptions = {},
  ): Promise<StoreResult[]> {
    return this.runtime.producer.storeMany(entries as readonly StoreEntry[], options);
  }

  /**
   * Deletes a message or a schedule, and returns whether it existed. If its handler is running, the
   * handler's `signal` aborts.
   */
  remove(id: MessageId, options: SessionOptions = {}): Promise<boolean> {
    return this.runtime.producer.remove(id, options);
  }

  /**
   * Asks a worker to end a message with steps: to abort its running steps, cancel its children, run
   * its undos and delete it. Resolves when that request is durable. Returns `false` if no message
   * has this id, or if its handler has just finished. For any other message, this is `remove`.
   */
  cancel(id: MessageId, options: SessionOptions = {}): Promise<boolean> {
    return this.runtime.cancellation.cancel(id, options);
  }

  /** Returns the stored message with this id, or `null` if there is none. */
  get<T = Record<string, unknown>>(id: MessageId): Promise<MessageDetails<T> | null> {
    return this.runtime.queries.get(id) as Promise<MessageDetails<T> | null>;
  }

  /**
   * Waits for a message that was stored with `keepResult` to end, and returns its outcome. Returns
   * `null` if the timeout passes first. It works in any process, before or after the end. If the id
   * has neither such a message nor a kept outcome, it rejects with the code `PITSTOP_NO_RESULT`.
   */
  result<T = unknown>(id: MessageId, options: ResultOptions): Promise<MessageOutcome<T> | null> {
    return this.runtime.results.wait(id, options) as Promise<MessageOutcome<T> | null>;
  }

  /**
   * Returns a page of stored messages. They are sorted by topic and then soonest first, with dead
   * messages last. With an `idPrefix`, they are sorted by id.
   */
  list<T extends object>(
    options: ListOptions & { topic: Topic<T> },
  ): Promise<MessagePage<StoredPayload<T>>>;
  // The overloads of each method have the same type parameters. Otherwise the compiler could not
  // infer the parameters of a function that stands in for that method in a test.
  // eslint-disable-next-line @typescript-eslint/no-unused-vars
  list<T extends object>(options?: ListOptions): Promise<MessagePage>;
  list(options: ListOptions = {}): Promise<MessagePage<object>> {
    return this.runtime.queries.list(options);
  }

  /** Returns a page of the attempts that `keepHistory` has recorded, newest first. */
  history<T>(
    options: HistoryOptions & { topic: Topic<T & object> },
  ): Promise<HistoryPage<StoredPayload<T>>>;
  history<T = Record<string, unknown>>(options?: HistoryOptions): Promise<HistoryPage<T>>;
  history(options: HistoryOptions = {}): Promise<HistoryPage<unknown>> {
    return readHistory(this.runtime, options);
  }

  /** Returns the live processes that deliver messages, sorted by name. */
  workers(): Promise<Worker[]> {
    return this.runtime.maintenance.heartbeat.list();
  }

  /** Returns the stored subscriptions of all topics, those of other services included. */
  subscriptions(): Promise<TopicSubscription[]> {
    return this.runtime.maintenance.subscriptions.list();
  }

  /**
   * Ends a subscription, so that the subscriber gets no more copies, and returns whether it
   * existed. The copies that it already has stay stored. A boot with that subscriber stores it
   * again.
   */
  unsubscribe(topic: string | Topic, subscriber: string): Promise<boolean> {
    return this.runtime.subscribers.unsubscribe(topic, subscriber);
  }

  /**
   * Ends the leases of a worker that is no longer live, so that its messages are due at once.
   * Returns how many messages it held. It refuses a live worker.
   */
  reclaim(options: ReclaimOptions): Promise<number> {
    return this.runtime.reclaimer.reclaim(options);
  }

  /**
   * Sends a notice to a message with steps. The message keeps the notice until a `waitFor` receives
   * it. Returns `false` if no message has this id.
   */
  notify(
    id: MessageId,
    name: string,
    value?: unknown,
    options: NotifyOptions = {},
  ): Promise<boolean> {
    return this.runtime.notices.notify(id, name, value, options);
  }

  /**
   * Returns the number of messages in each state, for each topic. It scans an index, so do not call
   * it on every request.
   */
  stats(): Promise<PitstopStats> {
    return this.runtime.queries.stats();
  }

  /** Returns how many messages fall due in each of the next `steps` intervals of length `step`. */
  forecast(options: ForecastOptions): Promise<ForecastStep[]> {
    return this.runtime.queries.forecast(options);
  }

  /**
   * Makes a scheduled or dead message due now. A schedule gets one extra occurrence, and keeps its
   * other times. For a message with steps, it ends the current `sleep` or `waitFor`, and the
   * retry delays of its steps. Returns `false` if no message has this id, or if it is running.
   */
  runNow(id: MessageId): Promise<boolean> {
    return this.runtime.operations.runNow(id);
  }

  /**
   * Moves a message, or a schedule's next occurrence, to `when`. A schedule skips any occurrences
   * that the move passes. Returns `false` if no message has this id, or if the message is running.
   */
  reschedule(id: MessageId, when: Instant): Promise<boolean> {
    return this.runtime.operations.reschedule(id, when);
  }

  /**
   * Makes the dead messages that match the filter due again, with their attempts reset. Returns how
   * many there were.
   */
  retryDead(filter: DeadFilter = {}): Promise<number> {
    return this.runtime.operations.retryDead(filter);
  }

  /**
   * Deletes the messages that match the filter, and returns how many there were. An empty filter is
   * rejected.
   */
  removeMany(filter: MessageFilter): Promise<number> {
    return this.runtime.operations.removeMany(filter);
  }

  /**
   * Deletes all that Pitstop keeps of the matching messages: the messages in any state, all that
   * stems from them, their kept results and their history. It aborts those that are running, and
   * runs no undo.
   */
  purge(filter: PurgeFilter): Promise<PurgeResult> {
    return this.runtime.purge.run(filter);
  }

  /**
   * Pauses one message or schedule, so that no process starts it until `resume`. Returns whether it
   * exists.
   */
  pause(what: IdTarget): Promise<boolean>;
  /**
   * Pauses a topic, or one key of it, in every process until `resume`. The pause survives restarts.
   * Messages can still be stored meanwhile.
   */
  pause(what: string | Topic | KeyTarget): Promise<void>;
  pause(what: unknown): Promise<boolean | void> {
    return this.runtime.operations.setPaused(what, true);
  }

  /** Ends the pause of one message or schedule. Returns whether it exists. */
  resume(what: IdTarget): Promise<boolean>;
  /** Ends the pause of a topic, or of one key. Resuming a topic also ends its topic hold. */
  resume(what: string | Topic | KeyTarget): Promise<void>;
  resume(what: unknown): Promise<boolean | void> {
    return this.runtime.operations.setPaused(what, false);
  }

  /**
   * Overrides the `perTopic` limits of a topic, or the `perKey` limits of one key, in every process
   * within five seconds. A field that is not given follows the code. The override replaces any
   * earlier one, and survives restarts and deploys until it is set to `null`.
   */
  setLimits(target: LimitsTarget, limits: TopicLimits | null): Promise<void> {
    return this.runtime.overrides.set(target, limits);
  }

  /** Returns what `setLimits` has stored for a topic or a key, or `null` if there is nothing. */
  getLimits(target: LimitsTarget): Promise<LimitOverride | null> {
    return this.runtime.overrides.get(target);
  }

  /**
   * Returns a page of the overrides that `setLimits` has stored, in a fixed but arbitrary order.
   */
  listLimits(options: ListLimitsOptions = {}): Promise<LimitOverridePage> {
    return this.runtime.overrides.list(options);
  }

  /**
   * Returns the first `count` times at which a message with these options would be due. It stores
   * nothing.
   */
  preview(options: WithStoredSchedule<MessageOptions>, count: number): Date[] {
    return preview(options as MessageOptions, count, this.runtime.clock.now());
  }

  /** Returns the next `count` occurrences of a stored message, starting with its `dueAt`. */
  upcoming(stored: Upcoming, count: number): Date[] {
    return upcoming(stored, count);
  }

  /**
   * Returns a listener from which you pull deliveries with `for await`, as an alternative to a
   * decorated handler.
   */
  listen<Output extends object = Record<string, unknown>>(
    options: SchemaListenOptions<Output>,
  ): PitstopListener<Output>;
  listen<T extends object = Record<string, unknown>>(
    options?: ListenOptions<T> | SchemaListenOptions<T>,
  ): PitstopListener<T>;
  listen(options: ListenOptions = {}): PitstopListener<object> {
    this.runtime.callLimiter.refuseIfClosed();
    return this.runtime.listeners.listen(options);
  }

  /** Returns the current time by Pitstop's clock, which follows the database, or the tester. */
  now(): Date {
    return new Date(this.runtime.clock.now());
  }

  /**
   * Delivers the messages that are due at the time of the call, and resolves when their outcomes
   * are written. Use it with `autoStart: false`, in a cron job or a serverless function.
   */
  async runDue(options: RunDueOptions = {}): Promise<void> {
    checkKeys(options, ['timeout'], 'runDue option');
    await this.runtime.lifecycle.runDue(
      optional(options.timeout, (value) => parseLength(value, 'timeout', 0)),
    );
  }

  /**
   * Starts delivering messages, as soon as the app has booted. You need it only after
   * `autoStart: false` or `stop`.
   */
  start(): Promise<void> {
    return this.runtime.lifecycle.start();
  }

  /**
   * Stops delivering messages, and waits up to `drainTime` for running handlers. Messages can still
   * be stored.
   */
  stop(): Promise<void> {
    return this.runtime.lifecycle.stop();
  }
}
