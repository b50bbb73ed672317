import { Logger } from '@nestjs/common';
import { memoize } from './schedule/memoize.js';

export type Warn = (text: string) => void;

/** Gives a function that logs each text once, as the call that earns it may be made often. */
export function warnOnce(): Warn {
  const logger = new Logger('Pitstop');
  return memoize(1_000, (text) => {
    logger.warn(text);
    return true;
  });
}
