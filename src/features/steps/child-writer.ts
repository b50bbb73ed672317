import type { Clock } from '../../core/clock.js';
import { PitstopValidationError } from '../../core/errors.js';
import { checkKeys } from '../../core/input/known-keys.js';
import { fromValue } from '../../core/message/payload.js';
import { show } from '../../core/message/show.js';
import { digestOf } from '../../core/unique.js';
import type { ChildEntry, ChildOutcome } from '../../handlers/step-context.js';
import { childPrefixOf } from '../../producer/journal.js';
import { ENTRY_KEYS, mapEntries, type Producer } from '../../producer/producer.js';
import { toRequest, type Write } from '../../producer/store-request.js';
import { formatFor } from '../../storage/formats.js';
import { entriesOf, type WaitEntry } from '../../storage/journal.js';
import type { MessageRecord } from '../../storage/record.js';
import { MAX_CHILDREN } from './size-limits.js';

const LOOK_AFTER = { least: 60_000, most: 6 * 3_600_000 };

/** Stores the children of a message. */
export class ChildWriter {
  constructor(
    private readonly producer: Producer,
    private readonly clock: Clock,
    private readonly maxSize: number,
  ) {}

  /** Each id and version follows from the parent's, so a child that is stored again is the same one. */
  plan({ id, version }: MessageRecord, name: string, entries: unknown): Write[] {
    if (!Array.isArray(entries) || entries.length > MAX_CHILDREN) {
      const given = Array.isArray(entries) ? `${entries.length} of them` : show(entries);
      throw new PitstopValidationError(
        `Give a list of up to 1,000 { topic, message }; got ${given}. A child may have children of its own.`,
      );
    }
    const [prefix, now, trace] = [
      childPrefixOf(version, name),
      this.clock.now(),
      this.producer.trace(),
    ];
    let index = 0;
    return mapEntries(entries as ChildEntry[], (entry) => {
      checkKeys(entry, ENTRY_KEYS, 'field');
      const named = ['id', 'oncePer'].find((key) => Reflect.get(entry, key) !== undefined);
      if (named)
        throw new PitstopValidationError(
          `A child takes no \`${named}\`, as its parent names it. Leave it out.`,
        );
      // Any id will do, to leave the payload's own as it is.
      const request = toRequest(entry.message, { ...entry, id: 'child' }, this.maxSize, trace);
      const write = this.producer.plan({ ...request, id: prefix + index }, now);
      const { record } = write;
      if (record.schedule)
        throw new PitstopValidationError(
          'A child is a one-off, and takes no `every`, `cron` or `rrule`.',
        );
      record.version = digestOf(record.id);
      record.terms = { ...record.terms, parent: { id, version, name, index: index++ } };
      record.format = formatFor(record);
      return { ...write, ifExists: 'keep', onlyNew: true };
    });
  }

  /** Leaves out those that an earlier call stored and that have ended since. */
  async store(parent: MessageRecord, name: string, writes: Write[]): Promise<void> {
    const ended = endedOf(parent, name);
    await this.producer.writeMany(writes.filter((_, index) => !ended.has(index)));
  }
}

export function endedOf(parent: MessageRecord, name: string) {
  return new Map(entriesOf(parent, 'child', name).map((child) => [child.index, child]));
}

/** In order. Gives none if a result did not fit. */
export function outcomesOf(parent: MessageRecord, name: string): ChildOutcome[] | undefined {
  const ended = [...endedOf(parent, name).values()].sort((a, b) => a.index - b.index);
  if (ended.some(({ overflowed }) => overflowed)) return undefined;
  return ended.map((child) =>
    child.outcome === 'acked'
      ? { outcome: child.outcome, result: fromValue(child) }
      : {
          outcome: child.outcome,
          error: {
            message:
              child.error ??
              `The child ${child.outcome === 'removed' ? 'was removed' : 'expired'}.`,
          },
        },
  );
}

/** When a parent next looks for children that are gone with no word, as after a crash in a `remove`. */
export function nextLookAt({ at }: WaitEntry, now: number): number {
  return now + Math.min(LOOK_AFTER.most, Math.max(LOOK_AFTER.least, now - at));
}
