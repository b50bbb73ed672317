import type { Clock } from '../../core/clock.js';
import type { PitstopEvents } from '../../core/events.js';
import type { Warn } from '../../core/warnings.js';
import type { JournalWriter } from './journal-writer.js';

/** What every call of a handler with steps needs from its process. */
export interface StepServices {
  clock: Clock;
  events: PitstopEvents;
  journalWriter: JournalWriter;
  maxSize: number;
  warn: Warn;
  /** Whether the calling code runs in a transaction that was opened around it. */
  isInTransaction(): boolean;
}
