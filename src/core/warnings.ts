import { Logger } from '@nestjs/common';
import { memoize } from './schedule/memoize.js';

export type Warn = (text: string) => void;

/** Returns a function that logs each warning once, as the call that causes it may be frequent. */
export function warnOnce(): Warn {
  const logger = new Logger('Pitstop');
  return memoize(1_000, (text) => {
    logger.warn(text);
    return true;
  });
}
