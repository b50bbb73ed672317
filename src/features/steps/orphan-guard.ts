import { termsOf, type Parent } from '../../core/terms/terms.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Outcome } from '../../engine/outcome.js';
import type { StartGuard } from '../../engine/pipeline.js';
import type { Requests } from '../../requests/requests.js';
import { mapInParallel } from '../../storage/parallel.js';
import type { MessageRecord } from '../../storage/record.js';
import { endedChildrenOf } from './child-writer.js';

/** The outcome of a child that is deleted without a run. `progress: null` deletes a record. */
export const DROP: Outcome = { kind: 'set', progress: null };
/** How long a child is put off when its parent could not be read. */
const RETRY_AFTER = 1_000;

export function parentOf(record: Pick<MessageRecord, 'terms'>): Parent | undefined {
  if (!record.terms) return undefined;
  const { parent } = termsOf(record);
  return typeof parent?.id === 'string' ? parent : undefined;
}

/**
 * Lets a child run only if the version of its parent that stored it still exists, alive or dead,
 * and has no end recorded for it. The same must be true of each ancestor. The removal of a parent
 * deletes its descendants, except the dead ones, which it keeps on purpose. A crash or a race can
 * leave live ones behind too, and this guard drops those.
 */
export class OrphanGuard implements StartGuard {
  private readonly outcomes = new WeakMap<Delivery, Outcome>();

  constructor(private readonly requests: Requests) {}

  load(claimed: readonly Delivery[]): Promise<void> | undefined {
    const children = claimed.filter(({ record }) => parentOf(record));
    return children.length > 0 ? this.decideOutcomes(children) : undefined;
  }

  check(delivery: Delivery): Outcome | undefined {
    return delivery.record.terms && this.outcomes.get(delivery);
  }

  private async decideOutcomes(children: Delivery[]): Promise<void> {
    const { clock, storageHealth } = this.requests;
    try {
      const ancestors = await this.readAncestors(children.map(({ record }) => record));
      const isAwaited = awaitedBy(ancestors);
      for (const child of children) {
        const { record } = child;
        const { death } = termsOf(record);
        if (death === undefined) {
          // A child whose transaction has committed must not run again. `ChildEndings` reports its
          // end when it is dropped.
          if (record.summary?.hasEnded || !isAwaited(record)) this.outcomes.set(child, DROP);
        } else if (record.attempts > 1) {
          // The process crashed before it wrote the child as dead. The parent may have acted on
          // that death, so the child must not run again. On a first attempt, `retryDead` has
          // revived it.
          this.outcomes.set(child, { kind: 'dead', error: new Error(death) });
        }
      }
    } catch (error) {
      storageHealth.emitError("read a child's parent", error);
      const at = clock.now() + RETRY_AFTER;
      for (const child of children) this.outcomes.set(child, { kind: 'putOff', at });
    }
  }

  /** Reads the parents of these records, their parents and so on, and returns them by id. */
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

/** Returns a function that tests whether each ancestor of a record still waits for its child. */
function awaitedBy(ancestors: Map<string, MessageRecord | null>) {
  const endsByWait = new Map<string, ReturnType<typeof endedChildrenOf>>();
  return (child: MessageRecord): boolean => {
    let link = parentOf(child);
    // The depth limit stops a cycle of parents, which only a manual edit of the database can
    // create.
    for (let depth = 0; link && depth < ancestors.size; depth++) {
      const parent = ancestors.get(link.id);
      if (parent?.version !== link.version) return false;
      const wait = `${link.version}:${link.name}`;
      if (!endsByWait.has(wait)) endsByWait.set(wait, endedChildrenOf(parent, link.name));
      const end = endsByWait.get(wait)!.get(link.index);
      // A child of 0.2.0 that reported its death, but crashed before it was written as dead, has no
      // `terms.death`. It is not an orphan, as dropping it would lose a dead message.
      if (end && end.outcome !== 'dead') return false;
      link = parentOf(parent);
    }
    return true;
  };
}
