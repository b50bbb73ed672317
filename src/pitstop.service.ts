import { Inject, Injectable } from '@nestjs/common';
import { checkKeys } from './core/input/known-keys.js';
import { optional, parseLength } from './core/input/values.js';
import type { MessageId } from './core/message/id.js';
import type { Topic } from './core/message/topic.js';
import type { Duration } from './core/schedule/duration.js';
import type { Instant } from './core/schedule/instant.js';
import {
  readHistory,
  type HistoryOptions,
  type HistoryPage,
} from './features/history/read-history.js';
import type { NotifyOptions } from './features/steps/notices.js';
import type { Worker } from './features/workers/worker-records.js';
import type { ListenOptions, PitstopListener } from './handlers/listener.js';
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
  PitstopStats,
  SessionOptions,
  StoreEntry,
  StoreOptions,
  StoreResult,
} from './producer/types.js';

export interface RunDueOptions {
  /** After this long no more handlers are started. Those that run are waited for. Default: none. */
  timeout?: Duration;
}

/** Stores messages to be emitted later, and lets you see and change what is stored. */
@Injectable()
export class PitstopService {
  /** @internal */
  constructor(@Inject(PITSTOP_RUNTIME) private readonly runtime: Runtime) {}

  /** Emits the message once, at `when`. A known `id` replaces the stored message. */
  store(message: object, when: Instant): Promise<StoreResult>;
  /** Emits the message at `start`, then `every` so often until before `end`. */
  store(
    message: object,
    start: Instant,
    end: Instant | null,
    every: Duration,
  ): Promise<StoreResult>;
  /** Emits the message as the options say: with no time among them, now. */
  store<T extends object = object>(
    message: Message<NoInfer<T>>,
    options: StoreOptions<T>,
  ): Promise<StoreResult>;
  async store(message: object, ...args: unknown[]): Promise<StoreResult> {
    return this.runtime.producer.store(message, toStoreOptions(args));
  }

  /** Checks all entries before it writes any. If some writes fail, throws a `StoreManyError`. */
  storeMany<T extends object = object>(
    entries: readonly StoreEntry<T>[],
    options: SessionOptions = {},
  ): Promise<StoreResult[]> {
    return this.runtime.producer.storeMany(entries, options);
  }

  /** Gives whether it existed. If it is running, its signal aborts. */
  remove(id: MessageId, options: SessionOptions = {}): Promise<boolean> {
    return this.runtime.producer.remove(id, options);
  }

  get<T = Record<string, unknown>>(id: MessageId): Promise<MessageDetails<T> | null> {
    return this.runtime.queries.get(id) as Promise<MessageDetails<T> | null>;
  }

  /** By topic, then soonest first, the dead last. With an `idPrefix`, by id. */
  list(options: ListOptions = {}): Promise<MessagePage> {
    return this.runtime.queries.list(options);
  }

  /** The attempts that `keepHistory` has kept, newest first. */
  history<T = Record<string, unknown>>(options: HistoryOptions = {}): Promise<HistoryPage<T>> {
    return readHistory(this.runtime.callLimiter, options) as Promise<HistoryPage<T>>;
  }

  /** The live processes that deliver, in order of name. */
  workers(): Promise<Worker[]> {
    return this.runtime.maintenance.heartbeat.list();
  }

  /** Sends a notice to a message with steps, which keeps it for a `waitFor`. Gives `false` if the id is unknown. */
  notify(
    id: MessageId,
    name: string,
    value?: unknown,
    options: NotifyOptions = {},
  ): Promise<boolean> {
    return this.runtime.notices.notify(id, name, value, options);
  }

  /** Counts for each topic. It scans an index, so do not call it for each request. */
  stats(): Promise<PitstopStats> {
    return this.runtime.queries.stats();
  }

  /** How many messages fall due in each coming step. */
  forecast(options: ForecastOptions): Promise<ForecastStep[]> {
    return this.runtime.queries.forecast(options);
  }

  /**
   * Makes a waiting or dead message due. A schedule gets one more occurrence and keeps its times.
   * It ends a `sleep` or a `waitFor`. Gives `false` if the id is unknown or running.
   */
  runNow(id: MessageId): Promise<boolean> {
    return this.runtime.operations.runNow(id);
  }

  /** Moves a message, or a schedule's next occurrence, to `when`. It drops any that it passes. */
  reschedule(id: MessageId, when: Instant): Promise<boolean> {
    return this.runtime.operations.reschedule(id, when);
  }

  /** Makes dead messages due, with all their attempts. Gives their number. */
  retryDead(filter: DeadFilter = {}): Promise<number> {
    return this.runtime.operations.retryDead(filter);
  }

  /** Gives the number removed. An empty filter is refused. */
  removeMany(filter: MessageFilter): Promise<number> {
    return this.runtime.operations.removeMany(filter);
  }

  /** No process starts this one message or schedule until `resume`. Gives whether it is stored. */
  pause(what: IdTarget): Promise<boolean>;
  /** No process starts the topic, or one key of it, until `resume`, across restarts too. Storing goes on. */
  pause(what: string | Topic | KeyTarget): Promise<void>;
  pause(what: unknown): Promise<boolean | void> {
    return this.runtime.operations.setPaused(what, true);
  }

  resume(what: IdTarget): Promise<boolean>;
  resume(what: string | Topic | KeyTarget): Promise<void>;
  resume(what: unknown): Promise<boolean | void> {
    return this.runtime.operations.setPaused(what, false);
  }

  /** The first occurrences that `store` would give these options. Stores nothing. */
  preview(options: MessageOptions, count: number): Date[] {
    return preview(options, count, this.runtime.clock.now());
  }

  /** The next occurrences of a stored message, from its `dueAt` on. */
  upcoming(stored: Upcoming, count: number): Date[] {
    return upcoming(stored, count);
  }

  /** The same deliveries that a handler gets, pulled with `for await`. */
  listen<T extends object = Record<string, unknown>>(
    options: ListenOptions<T> = {},
  ): PitstopListener<T> {
    this.runtime.callLimiter.refuseIfClosed();
    return this.runtime.listeners.listen(options) as PitstopListener<T>;
  }

  /** The time that Pitstop goes by: the database's, or the tester's. */
  now(): Date {
    return new Date(this.runtime.clock.now());
  }

  /**
   * Delivers what is due at the call, and resolves when the outcomes are written. It is for a cron
   * job or a serverless function, with `autoStart: false`.
   */
  async runDue(options: RunDueOptions = {}): Promise<void> {
    checkKeys(options, ['timeout'], 'runDue option');
    await this.runtime.runDue(
      optional(options.timeout, (value) => parseLength(value, 'timeout', 0)),
    );
  }

  /** Begins to deliver, once the app has booted. Needed only after `autoStart: false` or `stop`. */
  start(): Promise<void> {
    return this.runtime.start();
  }

  /** Stops claiming, and waits up to `drainTime` for running handlers. Storing goes on. */
  stop(): Promise<void> {
    return this.runtime.stop();
  }
}
