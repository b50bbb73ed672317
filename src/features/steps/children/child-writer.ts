import type { Clock } from '../../../core/clock.js';
import { PitstopValidationError } from '../../../core/errors.js';
import { checkKeys } from '../../../core/input/known-keys.js';
import { fromValue } from '../../../core/message/payload.js';
import { show } from '../../../core/message/show.js';
import { termsOf, withoutUndefined } from '../../../core/terms/terms.js';
import { digestOf } from '../../../core/unique.js';
// This `ChildEntry` is a child to create: one `{ topic, message }` of the list given to `children`.
// The type of the same name in `storage/journal.ts` is the journal entry for a child's end.
import type { ChildEntry, ChildOutcome } from '../../../handlers/step-context.js';
import { mapEntries } from '../../../producer/entries.js';
import { childPrefixOf } from '../../../producer/journal.js';
import { ENTRY_KEYS, type Producer } from '../../../producer/producer.js';
import { toRequest, type Write } from '../../../producer/store-request.js';
import { formatFor } from '../../../storage/formats.js';
import { entriesOf, type WaitEntry } from '../../../storage/journal.js';
import { rootIdOf, tagsInheritedFrom } from '../../../storage/lineage.js';
import type { MessageRecord } from '../../../storage/record.js';
import { headersOf } from '../../../storage/trace.js';
import { MAX_CHILDREN } from '../size-limits.js';

const CHECK_INTERVAL = { least: 60_000, most: 6 * 3_600_000 };

/** Validates and stores the children that a handler passes to `children`. */
export class ChildWriter {
  constructor(
    private readonly producer: Producer,
    private readonly clock: Clock,
    private readonly maxSize: number,
  ) {}

  /**
   * Validates `entries`, the list of children that the handler wants created, and returns a write
   * for each. A child's id and version are derived from the parent's version, so storing it again
   * after a retry creates no duplicate.
   */
  plan(parent: MessageRecord, name: string, entries: unknown): Write[] {
    if (!Array.isArray(entries) || entries.length > MAX_CHILDREN) {
      const given = Array.isArray(entries) ? `${entries.length} of them` : show(entries);
      throw new PitstopValidationError(
        `Give a list of up to 1,000 { topic, message }; got ${given}. A child may have children of its own.`,
      );
    }
    const { id, version } = parent;
    const prefix = childPrefixOf(version, name);
    const now = this.clock.now();
    const caller = {
      traceparent: this.producer.trace(),
      headers: headersOf(parent),
      tags: tagsInheritedFrom(parent),
    };
    const lineage = { rootId: rootIdOf(parent), deaths: termsOf(parent).deaths };
    return mapEntries(entries as ChildEntry[], nameChild, (entry, index) => {
      checkKeys(entry, ENTRY_KEYS, 'field');
      if (entry.keepResult !== undefined) {
        throw new PitstopValidationError(
          'A child takes no `keepResult`, as its parent gets its result. Leave it out.',
        );
      }
      const forbidden = ['id', 'oncePer'].find((key) => Reflect.get(entry, key) !== undefined);
      if (forbidden) {
        throw new PitstopValidationError(
          `A child takes no \`${forbidden}\`, as its parent names it. Leave it out.`,
        );
      }
      // The placeholder id stops `toRequest` from using the payload's own `id` as the message's id.
      const request = toRequest(entry.message, { ...entry, id: 'child' }, this.maxSize, caller);
      const write = this.producer.plan({ ...request, id: prefix + index }, now);
      const { record } = write;
      if (record.schedule) {
        throw new PitstopValidationError(
          'A child is a one-off, and takes no `every`, `cron` or `rrule`.',
        );
      }
      record.version = digestOf(record.id);
      const link = { id, version, name, index };
      record.terms = withoutUndefined({ ...record.terms, ...lineage, parent: link });
      record.format = formatFor(record);
      return { ...write, ifExists: 'keep', onlyNew: true };
    });
  }

  /** Stores the children, except those that an earlier call stored and that have ended since. */
  async store(parent: MessageRecord, name: string, writes: Write[]): Promise<void> {
    const ended = endedChildrenOf(parent, name);
    const indexes = [...writes.keys()].filter((index) => !ended.has(index));
    await this.producer.writeMany(
      indexes.map((index) => writes[index]!),
      (position) => `The children ${show(name)}: ${nameChild(indexes[position]!)}`,
    );
  }
}

function nameChild(index: number): string {
  return `Child ${index}`;
}

/**
 * Returns the entries of the parent's journal that record the ends of the children of the wait
 * `name`. Each is keyed by the child's index in the list given to `children`.
 */
export function endedChildrenOf(parent: Pick<MessageRecord, 'journal'>, name: string) {
  return new Map(entriesOf(parent, 'child', name).map((child) => [child.index, child]));
}

/**
 * Returns the children's outcomes in the order of the list given to `children`, or `undefined` if a
 * result did not fit in the parent.
 */
export function outcomesOf(parent: MessageRecord, name: string): ChildOutcome[] | undefined {
  const ended = [...endedChildrenOf(parent, name).values()].sort((a, b) => a.index - b.index);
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

/**
 * Returns when a waiting parent next checks for children that ended without a report, as after a
 * crash during a `remove`. The interval grows with the age of the wait.
 */
export function nextChildCheckAt({ at }: WaitEntry, now: number): number {
  return now + Math.min(CHECK_INTERVAL.most, Math.max(CHECK_INTERVAL.least, now - at));
}
