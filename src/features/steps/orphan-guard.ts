import { termsOf, type Parent } from '../../core/terms/terms.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { StartGuard } from '../../engine/pipeline.js';
import type { Requests } from '../../requests/requests.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import { endedOf } from './child-writer.js';

/** The outcome of a child that is deleted without a run. */
export const DROP: Outcome = { kind: 'set', progress: null };
/** How long a child waits when its parent could not be read. */
const RETRY_AFTER = 1_000;

export function parentOf(record: Pick<MessageRecord, 'terms'>): Parent | undefined {
  if (!record.terms) return undefined;
  const { parent } = termsOf(record);
  return typeof parent?.id === 'string' ? parent : undefined;
}

/**
 * Lets a child run only while its parent waits for it, and while that parent is wanted too. The
 * removal of a parent deletes its descendants, but a crash or a race can leave some of them behind.
 */
export class OrphanGuard implements StartGuard {
  private readonly verdicts = new WeakMap<Delivery, Outcome>();

  constructor(private readonly requests: Requests) {}

  load(claimed: readonly Delivery[]): Promise<void> | undefined {
    const children = claimed.filter(({ record }) => parentOf(record));
    return children.length > 0 ? this.judge(children) : undefined;
  }

  check(delivery: Delivery): Outcome | undefined {
    return delivery.record.terms && this.verdicts.get(delivery);
  }

  private async judge(children: Delivery[]): Promise<void> {
    const { clock, storageHealth } = this.requests;
    try {
      const ancestors = await this.readAncestors(children.map(({ record }) => record));
      const isAwaited = awaitedBy(ancestors);
      for (const child of children) {
        // A child that has committed its transaction is left only to report to its parent.
        const hasEnded = child.record.summary?.hasEnded;
        if (hasEnded || !isAwaited(child.record)) this.verdicts.set(child, DROP);
      }
    } catch (error) {
      storageHealth.report("read a child's parent", error);
      const at = clock.now() + RETRY_AFTER;
      for (const child of children) this.verdicts.set(child, { kind: 'putOff', at });
    }
  }

  /** Gives the parents of these records, their parents and so on, by id. */
  private async readAncestors(children: MessageRecord[]) {
    const ancestors = new Map<string, MessageRecord | null>();
    for (let level = children; ;) {
      const parentIds = new Set(level.flatMap((record) => parentOf(record)?.id ?? []));
      const ids = [...parentIds].filter((id) => !ancestors.has(id));
      if (ids.length === 0) return ancestors;
      const found = await this.requests.send((storage, deadline) =>
        mapInParallel(ids, (id) => storage.get(id, deadline)),
      );
      ids.forEach((id, index) => ancestors.set(id, found[index]!));
      level = found.filter((record) => record !== null);
    }
  }
}

/** Gives a test of whether every parent above a record still waits for the child below it. */
function awaitedBy(ancestors: Map<string, MessageRecord | null>) {
  const endsByWait = new Map<string, ReturnType<typeof endedOf>>();
  return (child: MessageRecord): boolean => {
    let link = parentOf(child);
    // The count stops a loop of parents, which only an edit by hand can make.
    for (let depth = 0; link && depth < ancestors.size; depth++) {
      const parent = ancestors.get(link.id);
      if (parent?.version !== link.version) return false;
      const wait = `${link.version}:${link.name}`;
      if (!endsByWait.has(wait)) endsByWait.set(wait, endedOf(parent, link.name));
      const end = endsByWait.get(wait)!.get(link.index);
      // A child that reported its death, and crashed before it was marked dead, must still get there.
      if (end && end.outcome !== 'dead') return false;
      link = parentOf(parent);
    }
    return true;
  };
}
