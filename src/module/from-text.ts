import { isPlainObject } from '../core/message/values.js';

type Reader = (value: unknown) => unknown;

// Each reader converts text, such as an environment variable, to a number or a boolean. It returns
// any other value unchanged, so that validation can refuse it.

const numberFromText: Reader = (value) =>
  typeof value === 'string' && /^\s*(\d+|Infinity)\s*$/.test(value) ? Number(value) : value;

const flagFromText: Reader = (value) => {
  const word = typeof value === 'string' ? value.trim().toLowerCase() : '';
  if (['true', '1', 'yes', 'on'].includes(word)) return true;
  return ['false', '0', 'no', 'off'].includes(word) ? false : value;
};

function fields(readers: Record<string, Reader>): Reader {
  return (value) => {
    if (!isPlainObject(value)) return value;
    const read = Object.entries(readers).filter(([key]) => key in value);
    return {
      ...value,
      ...Object.fromEntries(read.map(([key, reader]) => [key, reader(value[key])])),
    };
  };
}

const retry = fields({ attempts: numberFromText });
/** Reads text such as 'off' as `false`. It keeps '0', which may be meant as a duration. */
const offFromText: Reader = (value) =>
  flagFromText(value) === false && value !== '0' ? false : value;

const topic = fields({
  concurrency: numberFromText,
  retry,
  transactional: flagFromText,
  steps: flagFromText,
  keepHistory: offFromText,
  keepDead: offFromText,
  onDead: offFromText,
  perTopic: fields({ concurrency: numberFromText, rate: fields({ max: numberFromText }) }),
  perKey: fields({ concurrency: numberFromText, rate: fields({ max: numberFromText }) }),
  size: numberFromText,
  cron: offFromText,
  every: offFromText,
});

/** Returns the module's options, with numbers and flags that were given as text converted. */
export const fromText = fields({
  port: numberFromText,
  concurrency: numberFromText,
  maxMessageSize: numberFromText,
  retry,
  autoStart: flagFromText,
  globalEnhancers: flagFromText,
  telemetry: flagFromText,
  keepHistory: offFromText,
  keepDead: offFromText,
  topics: (topics) =>
    isPlainObject(topics)
      ? Object.fromEntries(Object.entries(topics).map(([name, options]) => [name, topic(options)]))
      : topics,
});
