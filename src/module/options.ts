import { isFlag, isFunction, must, Parses } from '../core/input/check.js';
import { checkKeys } from '../core/input/known-keys.js';
import {
  optional,
  parseChoice,
  parseCount,
  parseRetention,
  parseLength,
} from '../core/input/values.js';
import { parseRetry, type RetryOptions } from '../core/retry.js';
import type { Duration } from '../core/schedule/duration.js';
import type { ContextOptions } from '../features/context/context-options.js';
import type { TransactionOptions } from '../features/transactions/transaction-options.js';
import { parseWorker, type WorkerOptions } from '../features/workers/identity.js';
import { parseTopics, type TopicOptions } from '../handlers/topic-options.js';
import type { PitstopStorage } from '../storage/storage.js';

export const STORAGE_TYPES = ['mongo', 'sqlite', 'postgres', 'memory'] as const;
export type StorageType = (typeof STORAGE_TYPES)[number];

/** MongoDB limits a document to 16 MiB, and a record also needs room for an error. */
const LARGEST_MESSAGE = 15 * 1024 * 1024;

const STORAGE_METHODS = [
  ...['open', 'close', 'now', 'put', 'remove', 'claim', 'renew', 'held', 'settle', 'nextDue'],
  ...['get', 'list', 'count', 'histogram', 'move', 'revive', 'removeMany', 'setPaused'],
];

const matches = (pattern: RegExp) => (value: unknown) =>
  typeof value === 'string' && pattern.test(value);
const hasMethods = (methods: string[]) => (value: unknown) =>
  methods.every((name) => typeof (Object(value) as Record<string, unknown>)[name] === 'function');

const isText = must('text that is not empty', matches(/\S/));
const isAddress = matches(/^(\[[\da-f:.]+\]|[\w.-]+)(:\d{1,5})?$/i);
const isSchemaName = (value: unknown) =>
  matches(/^[^\0]+$/)(value) && Buffer.byteLength(value as string) <= 63;
const isDurationOfAtLeast = (min: number) => (value: unknown, name: string) =>
  parseLength(value, name, min);
const hasOnlyFunctions =
  (...keys: string[]) =>
  (value: unknown, name: string) => {
    checkKeys(value, keys, `\`${name}\` option`);
    for (const key of keys) {
      optional(Reflect.get(value as object, key), (given) => isFunction(given, `${name}.${key}`));
    }
  };

/** The options of `PitstopModule.forRoot` and `forRootAsync`. */
export class PitstopOptions {
  /** The kind of database that stores the messages. Default: `'mongo'`. */
  @Parses((value, name) => parseChoice(value, name, STORAGE_TYPES))
  type?: StorageType;

  /** Your own implementation of `PitstopStorage`, to use instead of `type`. Default: none. */
  @Parses(
    must(
      `a PitstopStorage, with the methods ${STORAGE_METHODS.join(', ')}`,
      hasMethods(STORAGE_METHODS),
    ),
  )
  storage?: PitstopStorage;

  /**
   * The URI of a MongoDB or PostgreSQL database, to which Pitstop opens its own connection.
   * Default: none. On MongoDB with no `uri`, `host` or `hosts`, Pitstop uses the app's Mongoose
   * connection.
   */
  @Parses(isText)
  uri?: string;

  /** MongoDB: the server's host name, to use instead of `uri`. Default: none. */
  @Parses(
    must(
      "a bare host name, such as 'localhost', with the port in `port`",
      matches(/^([\w.-]+|\[?[\da-f]*:[\da-f]*:[\da-f:.]*\]?)$/i),
    ),
  )
  host?: string;

  /** MongoDB: the port of `host`. Default: 27017. */
  @Parses((value, name) => parseCount(value, name, 65_535))
  port?: number;

  /**
   * MongoDB: several servers, such as `['db1:27017', 'db2:27017']`, to use instead of `uri`.
   * Default: none.
   */
  @Parses(
    must(
      "a list such as ['db1:27017', 'db2:27017']",
      (value) => Array.isArray(value) && value.length > 0 && value.every(isAddress),
    ),
  )
  hosts?: string[];

  /** MongoDB: the database, if Pitstop opens its own connection. Default: the one in `uri`. */
  @Parses(isText)
  dbName?: string;

  /** MongoDB: the user name, if Pitstop opens its own connection. Default: the one in `uri`. */
  @Parses(isText)
  user?: string;

  /** MongoDB: the password of `user`. Default: the one in `uri`. */
  @Parses(isText)
  pass?: string;

  /** MongoDB: the database in which `user` is defined. Default: the one in `uri`. */
  @Parses(isText)
  authSource?: string;

  /** MongoDB: the name of the app's Mongoose connection to use. Default: the unnamed one. */
  @Parses(isText)
  connectionName?: string;

  /** SQLite: the path of the database file. It has no default. */
  @Parses(isText)
  path?: string;

  /** PostgreSQL: the app's own `pg.Pool`, to use instead of `uri`. Default: none. */
  @Parses(must('a Pool of the pg package', hasMethods(['connect', 'query'])))
  pool?: object;

  /**
   * PostgreSQL: the schema that contains the table. Default: the `schema` parameter of `uri`, or
   * else the connection's `search_path` decides.
   */
  @Parses(must('a name of up to 63 bytes', isSchemaName))
  schema?: string;

  /** The name of the collection or table that stores the messages. Default: `'pitstop'`. */
  @Parses(
    must("a name without '$' that does not begin with 'system.'", matches(/^(?!system\.)[^$\0]+$/)),
  )
  collection?: string;

  /**
   * The average time between two polls for due messages (the leasing loop), which are a fallback
   * for lost wake-ups. Default: 1 minute, or 1 second if the database cannot send wake-ups.
   */
  @Parses(isDurationOfAtLeast(10))
  loopTime?: Duration;

  /**
   * The length of the lease on a claimed message. The lease is renewed while the handler runs, so
   * this is the longest that a message waits to be delivered again after a crash. Default: 15
   * minutes, or 1 minute for messages with a key and for limited topics.
   */
  @Parses(isDurationOfAtLeast(100))
  lockTime?: Duration;

  /** How many handlers may run at once in this process. Default: 20. */
  @Parses(parseCount)
  concurrency?: number;

  /**
   * The longest that a handler may run. After that its signal aborts, and the message is nacked.
   * Default: 1 hour.
   */
  @Parses(isDurationOfAtLeast(1))
  timeout?: Duration;

  /**
   * How often and how soon a failed message is retried. Default: 100 attempts, with a delay that
   * doubles from 1 second to 15 minutes.
   */
  @Parses(parseRetry)
  retry?: RetryOptions;

  /**
   * Handler options by topic name. Each option given here overrides the same option of the topic's
   * decorator. Default: none.
   */
  @Parses(parseTopics)
  topics?: Record<string, TopicOptions | undefined>;

  /**
   * How long the record of each attempt is kept for `history()`. Default: `false`, which records no
   * history.
   */
  @Parses(parseRetention)
  keepHistory?: Duration | false;

  /**
   * How long a dead message is kept before it is deleted. Default: `false`, which keeps it for
   * ever.
   */
  @Parses(parseRetention)
  keepDead?: Duration | false;

  /**
   * The name and release by which `workers`, `get` and `history` identify this process. Default:
   * its host name and process id, and no release.
   */
  @Parses(parseWorker)
  worker?: WorkerOptions;

  /** The longest that one request to the database may take. Default: 30 seconds. */
  @Parses(isDurationOfAtLeast(100))
  requestTimeout?: Duration;

  /** How long shutdown waits for running handlers. Default: 25 seconds. */
  @Parses(isDurationOfAtLeast(0))
  drainTime?: Duration;

  /**
   * Whether delivery starts when the app boots. With `false`, the process only stores messages
   * until you call `start()`. Default: `true`.
   */
  @Parses(isFlag)
  autoStart?: boolean;

  /** The largest size of a message, in bytes of BSON, up to 15 MiB. Default: 1 MiB. */
  @Parses((value, name) => parseCount(value, name, LARGEST_MESSAGE))
  maxMessageSize?: number;

  /**
   * Whether the app's global guards, interceptors, pipes and filters also apply to handlers.
   * Default: `false`.
   */
  @Parses(isFlag)
  globalEnhancers?: boolean;

  /** Whether to record traces and metrics through `@opentelemetry/api`. Default: `false`. */
  @Parses(isFlag)
  telemetry?: boolean;

  /**
   * Carries values of the request, such as its tenant, from each `store` to the message's handler.
   * Default: none.
   */
  @Parses(hasOnlyFunctions('capture', 'restore'))
  context?: ContextOptions;

  /** Connects Pitstop to the transactions of the app's ORM. Default: none. */
  @Parses(hasOnlyFunctions('current', 'run'))
  transactions?: TransactionOptions;
}

type Textual =
  'port' | 'concurrency' | 'maxMessageSize' | 'autoStart' | 'globalEnhancers' | 'telemetry';

/**
 * `PitstopOptions` as `forRoot` accepts them. A number or a boolean may also be given as text, such
 * as the value of an environment variable.
 */
export type PitstopConfig = Omit<PitstopOptions, Textual | 'retry'> & {
  [Key in Textual]?: PitstopOptions[Key] | string;
} & Pick<TopicOptions, 'retry'>;
