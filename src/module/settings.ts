import { PitstopValidationError } from '../core/errors.js';
import { problemsOf } from '../core/input/check.js';
import { checkKeys } from '../core/input/known-keys.js';
import { optional, parseRetention } from '../core/input/values.js';
import { DEFAULT_RETRY, narrowRetry, parseRetry } from '../core/retry.js';
import { toMillis } from '../core/schedule/duration.js';
import { parseWorker } from '../features/workers/identity.js';
import { parseTopics } from '../handlers/topic-options.js';
import { fromText } from './from-text.js';
import { PitstopOptions, STORAGE_TYPES, type StorageType } from './options.js';

type Key = keyof PitstopOptions;

const CONNECTION_KEYS: Record<StorageType, Key[]> = {
  mongo: ['uri', 'host', 'port', 'hosts', 'dbName', 'user', 'pass', 'authSource', 'connectionName'],
  sqlite: ['path'],
  postgres: ['uri', 'pool', 'schema'],
  memory: [],
};

export type Settings = ReturnType<typeof toSettings>;

/** Validates the options, fills in their defaults, and converts durations to milliseconds. */
export function toSettings(given: unknown) {
  const blank = new PitstopOptions();
  checkKeys(given, Object.keys(blank), 'PitstopModule option');
  const options = Object.assign(blank, fromText({ ...(given as object) }));
  const invalid = problemsOf(options);
  const problems = invalid.length > 0 ? invalid : connectionProblems(options, given as object);
  if (problems.length > 0) {
    throw new PitstopValidationError(`PitstopModule cannot start. ${problems.join(' ')}`);
  }

  return {
    options,
    loopTime: optional(options.loopTime, (value) => toMillis(value, 'loopTime')),
    lockTime: toMillis(options.lockTime ?? '15m', 'lockTime'),
    lockTimeIsSet: options.lockTime !== undefined,
    timeout: toMillis(options.timeout ?? '1h', 'timeout'),
    requestTimeout: toMillis(options.requestTimeout ?? '30s', 'requestTimeout'),
    drainTime: toMillis(options.drainTime ?? '25s', 'drainTime'),
    concurrency: options.concurrency ?? 20,
    retry: narrowRetry(DEFAULT_RETRY, optional(options.retry, parseRetry)),
    topics: parseTopics(options.topics ?? {}),
    keepHistory: optional(options.keepHistory, (value) => parseRetention(value, 'keepHistory')),
    keepDead: optional(options.keepDead, (value) => parseRetention(value, 'keepDead')),
    worker: parseWorker(options.worker),
    autoStart: options.autoStart ?? true,
    maxMessageSize: options.maxMessageSize ?? 1024 * 1024,
  };
}

/** Returns the problems with the combination of connection options, each of which is valid. */
function connectionProblems(options: PitstopOptions, given: object): string[] {
  const givenOf = (...keys: Key[]) => keys.filter((key) => options[key] !== undefined);
  const list = (keys: Key[]) => keys.map((key) => `\`${key}\``).join(' and ');
  const { type = 'mongo', uri } = options;

  const all = [...new Set(Object.values(CONNECTION_KEYS).flat())];
  if (options.storage) {
    const extra = givenOf('type', 'collection', ...all);
    return extra.length > 0
      ? [`\`storage\` is a backend of its own: leave out ${list(extra)}.`]
      : [];
  }
  const [foreign] = givenOf(...all).filter((key) => !CONNECTION_KEYS[type].includes(key));
  if (foreign) {
    const owner = STORAGE_TYPES.find((other) => CONNECTION_KEYS[other].includes(foreign));
    return [
      `\`${foreign}\` does not apply to type '${type}'. Leave it out, or set type: '${owner}'.`,
    ];
  }

  const problems: string[] = [];
  const refuseIf = (isWrong: unknown, problem: string) => {
    if (isWrong) problems.push(problem);
  };
  const locations = givenOf('uri', 'host', 'hosts', 'connectionName', 'pool', 'path');
  refuseIf(locations.length > 1, `Give only one of ${list(locations)}.`);
  if (type === 'sqlite') {
    refuseIf(!options.path, "Type 'sqlite' needs `path`, such as 'pitstop.sqlite'.");
  }
  if (type === 'postgres') {
    refuseIf(locations.length === 0, "Type 'postgres' needs `uri` or `pool`.");
    refuseIf(uri && !/^postgres(ql)?:\/\//.test(uri), "`uri` must begin with 'postgres://'.");
  }
  if (type !== 'mongo') return problems;

  refuseIf(
    uri && !/^mongodb(\+srv)?:\/\//.test(uri),
    "`uri` must begin with 'mongodb://' or 'mongodb+srv://'. For PostgreSQL, set type: 'postgres'.",
  );
  refuseIf(options.port && !options.host, '`port` needs `host`.');
  refuseIf(givenOf('user', 'pass').length === 1, 'Give both `user` and `pass`, or neither.');
  const own = givenOf('dbName', 'user', 'pass', 'authSource');
  refuseIf(
    own.length > 0 && givenOf('uri', 'host', 'hosts').length === 0,
    `${list(own)} cannot change the app's Mongoose connection. Add \`uri\`, \`host\` or \`hosts\` for one of Pitstop's own.${'uri' in given ? ' `uri` is undefined.' : ''}`,
  );
  return problems;
}
