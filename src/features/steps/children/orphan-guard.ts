import type { Deadline } from '../../../core/deadline.js';
import { groupBy } from '../../../core/group.js';
import { termsOf, type Parent } from '../../../core/terms/terms.js';
import type { Delivery } from '../../../engine/delivery.js';
import type { Outcome } from '../../../engine/outcome.js';
import type { StartGuard } from '../../../engine/pipeline.js';
import type { Requests } from '../../../requests/requests.js';
import { mapInParallel } from '../../../storage/parallel.js';
import type { BriefRecord, MessageRecord } from '../../../storage/record.js';
import { hasEnded, tallyOf } from './child-tally.js';
import { endedChildrenOf } from './child-writer.js';

/** A parent of some claimed child. It has its `journal` only if that had to be read. */
type Ancestor = BriefRecord & Pick<MessageRecord, 'journal'>;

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
  private async readAncestors(children: BriefRecord[]) {
    const ancestors = new Map<string, Ancestor | null>();
    for (let level = children; ;) {
      const links = level.flatMap((record) => parentOf(record) ?? []);
      const unread = [...groupBy(links, ({ id }) => id)].filter(([id]) => !ancestors.has(id));
      if (unread.length === 0) return ancestors;
      const found = await this.requests.send((_, deadline) =>
        mapInParallel(unread, ([id, linksToIt]) => this.readParent(id, linksToIt, deadline)),
      );
      unread.forEach(([id], index) => ancestors.set(id, found[index]!));
      level = found.filter((record) => record !== null);
    }
  }

  /** Reads the parent's journal only if its tally does not show that these children are awaited. */
  private async readParent(
    id: string,
    links: Parent[],
    deadline: Deadline,
  ): Promise<Ancestor | null> {
    const { storage } = this.requests;
    const brief = await storage.getBrief(id, deadline);
    const isClear = ({ version, name, index }: Parent) => {
      if (brief?.version !== version) return true;
      const tally = tallyOf(brief, name);
      return tally !== undefined && !hasEnded(tally, index);
    };
    return links.every(isClear) ? brief : storage.get(id, deadline);
  }
}

/** Returns a function that tests whether each ancestor of a record still waits for its child. */
function awaitedBy(ancestors: Map<string, Ancestor | null>) {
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
