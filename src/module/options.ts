import { isFlag, must, Parses } from '../core/input/check.js';
import { parseChoice, parseCount, parseKeeping, parseLength } from '../core/input/values.js';
import { parseRetry, type RetryOptions } from '../core/retry.js';
import type { Duration } from '../core/schedule/duration.js';
import { parseWorker, type WorkerOptions } from '../features/workers/identity.js';
import { parseTopics, type TopicOptions } from '../handlers/topic-options.js';
import type { PitstopStorage } from '../storage/storage.js';

export const STORAGE_TYPES = ['mongo', 'sqlite', 'postgres', 'memory'] as const;
export type StorageType = (typeof STORAGE_TYPES)[number];

/** MongoDB takes documents of 16 MiB, and a record needs room for an error as well. */
const LARGEST_MESSAGE = 15 * 1024 * 1024;

const STORAGE_METHODS = [
  ...['open', 'close', 'now', 'put', 'remove', 'claim', 'renew', 'held', 'settle', 'nextDue'],
  ...['get', 'list', 'count', 'histogram', 'move', 'revive', 'removeMany', 'setPaused'],
];

const matches = (pattern: RegExp) => (value: unknown) =>
  typeof value === 'string' && pattern.test(value);
const has = (methods: string[]) => (value: unknown) =>
  methods.every((name) => typeof (Object(value) as Record<string, unknown>)[name] === 'function');

const isText = must('text that is not empty', matches(/\S/));
const isAddress = matches(/^(\[[\da-f:.]+\]|[\w.-]+)(:\d{1,5})?$/i);
const isSchemaName = (value: unknown) =>
  matches(/^[^\0]+$/)(value) && Buffer.byteLength(value as string) <= 63;
const lasts = (min: number) => (value: unknown, name: string) => parseLength(value, name, min);

export class PitstopOptions {
  /** Default: `'mongo'`. */
  @Parses((value, name) => parseChoice(value, name, STORAGE_TYPES))
  type?: StorageType;

  /** A backend of your own, in place of `type`. Default: none. */
  @Parses(
    must(`a PitstopStorage, with the methods ${STORAGE_METHODS.join(', ')}`, has(STORAGE_METHODS)),
  )
  storage?: PitstopStorage;

  /** MongoDB or PostgreSQL. Default: with no `host` or `hosts`, the app's Mongoose connection. */
  @Parses(isText)
  uri?: string;

  /** A MongoDB server, in place of `uri`. Default: none. */
  @Parses(
    must(
      "a bare host name, such as 'localhost', with the port in `port`",
      matches(/^([\w.-]+|\[?[\da-f]*:[\da-f]*:[\da-f:.]*\]?)$/i),
    ),
  )
  host?: string;

  /** Default: 27017. */
  @Parses((value, name) => parseCount(value, name, 65_535))
  port?: number;

  /** Several MongoDB servers, as in `['db1:27017', 'db2:27017']`. Default: none. */
  @Parses(
    must(
      "a list such as ['db1:27017', 'db2:27017']",
      (value) => Array.isArray(value) && value.length > 0 && value.every(isAddress),
    ),
  )
  hosts?: string[];

  /** The database, on a MongoDB connection of Pitstop's own. Default: as in `uri`. */
  @Parses(isText)
  dbName?: string;

  /** For a MongoDB connection of Pitstop's own. Default: as in `uri`. */
  @Parses(isText)
  user?: string;

  /** The password of `user`. Default: as in `uri`. */
  @Parses(isText)
  pass?: string;

  /** The database that knows `user`. Default: as in `uri`. */
  @Parses(isText)
  authSource?: string;

  /** Which of the app's Mongoose connections to borrow. Default: the unnamed one. */
  @Parses(isText)
  connectionName?: string;

  /** SQLite: the database file. There is no default. */
  @Parses(isText)
  path?: string;

  /** PostgreSQL: the app's own `pg.Pool`, in place of `uri`. Default: none. */
  @Parses(must('a Pool of the pg package', has(['connect', 'query'])))
  pool?: object;

  /** PostgreSQL: the schema of the table. Default: the URI's `schema`, or else by `search_path`. */
  @Parses(must('a name of up to 63 bytes', isSchemaName))
  schema?: string;

  /** The collection or table that holds the messages. Default: `'pitstop'`. */
  @Parses(
    must("a name without '$' that does not begin with 'system.'", matches(/^(?!system\.)[^$\0]+$/)),
  )
  collection?: string;

  /** Average time between leasing loops. Default: 1 minute; 1 second with no wake-ups. */
  @Parses(lasts(10))
  loopTime?: Duration;

  /** Length of a lease, and so the time to recover from a crash. Default: 15 minutes. */
  @Parses(lasts(100))
  lockTime?: Duration;

  /** Handlers running at once in this process. Default: 20. */
  @Parses(parseCount)
  concurrency?: number;

  /** The longest a handler may run. Default: 1 hour. */
  @Parses(lasts(1))
  timeout?: Duration;

  /** Default: 100 attempts, with a delay that doubles from 1 second to 15 minutes. */
  @Parses(parseRetry)
  retry?: RetryOptions;

  /** By topic: any option of its decorator, which these win over one by one. Default: none. */
  @Parses(parseTopics)
  topics?: Record<string, TopicOptions | undefined>;

  /** How long a row is kept for each attempt, for `history`. Default: `false`, which keeps none. */
  @Parses(parseKeeping)
  keepHistory?: Duration | false;

  /** How long a dead message is kept. Default: `false`, which keeps it for ever. */
  @Parses(parseKeeping)
  keepDead?: Duration | false;

  /** What `workers`, `get` and `history` call this process. Default: its host and pid. */
  @Parses(parseWorker)
  worker?: WorkerOptions;

  /** The longest that one request to the database may take. Default: 30 seconds. */
  @Parses(lasts(100))
  requestTimeout?: Duration;

  /** How long shutdown waits for running handlers. Default: 25 seconds. */
  @Parses(lasts(0))
  drainTime?: Duration;

  /** `false`: store only, until `start()`. Default: `true`. */
  @Parses(isFlag)
  autoStart?: boolean;

  /** In bytes of BSON. Default: 1 MiB. */
  @Parses((value, name) => parseCount(value, name, LARGEST_MESSAGE))
  maxMessageSize?: number;

  /** Runs the app's global guards, interceptors, pipes and filters on handlers too. Default: `false`. */
  @Parses(isFlag)
  globalEnhancers?: boolean;

  /** Traces and metrics through `@opentelemetry/api`. Default: `false`. */
  @Parses(isFlag)
  telemetry?: boolean;
}

type Textual =
  'port' | 'concurrency' | 'maxMessageSize' | 'autoStart' | 'globalEnhancers' | 'telemetry';

/** `PitstopOptions` as `forRoot` takes them: a number or a flag may be text, as in an environment. */
export type PitstopConfig = Omit<PitstopOptions, Textual | 'retry'> & {
  [Key in Textual]?: PitstopOptions[Key] | string;
} & Pick<TopicOptions, 'retry'>;
