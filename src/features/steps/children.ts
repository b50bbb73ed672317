import type { Deadline } from '../../core/deadline.js';
import { toFailure } from '../../core/failure.js';
import { sizeOf } from '../../core/message/bson.js';
import { toValue } from '../../core/message/payload.js';
import { show } from '../../core/message/show.js';
import { NEVER } from '../../core/schedule/schedule.js';
import { termsOf, withoutBlanks } from '../../core/terms/terms.js';
import type { Warn } from '../../core/warnings.js';
import type { Delivery } from '../../engine/delivery.js';
import type { Ending, EngineControls, Feature } from '../../engine/feature.js';
import type { Outcome } from '../../engine/outcome.js';
import { progressOf } from '../../engine/settle/settlement.js';
import type { Aftermath } from '../../producer/aftermath.js';
import { adding } from '../../producer/journal.js';
import type { Requests } from '../../requests/requests.js';
import { endOf, entriesOf } from '../../storage/journal.js';
import { mapInParallel } from '../../storage/parallel.js';
import { endedOf } from './brood.js';
import type { End, Kin } from './kin.js';

const DROP: Outcome = { kind: 'set', progress: null };
/** How long a child waits when its parent could not be read. */
const RETRY_AFTER = 1_000;

/**
 * The child's side, in any process, as a child's handler needs no steps. A child runs only while its
 * parent waits for it, and tells that parent of its end before its own outcome is written.
 */
export class Children implements Feature {
  private readonly verdicts = new WeakMap<Delivery, Outcome>();

  constructor(
    private readonly engine: EngineControls,
    private readonly requests: Requests,
    private readonly kin: Kin,
    private readonly aftermath: Aftermath,
    private readonly maxSize: number,
    private readonly warn: Warn,
  ) {}

  examine(claimed: readonly Delivery[]): Promise<void> | undefined {
    const children = claimed.filter(isChild);
    return children.length > 0 ? this.readParents(children) : undefined;
  }

  screens(delivery: Delivery): Outcome | undefined {
    return delivery.record.terms && this.verdicts.get(delivery);
  }

  beforeSettle(endings: readonly Ending[], deadline: Deadline): Promise<void> | undefined {
    const own = endings.filter(
      (ending) => (isChild(ending.delivery) && isLast(ending)) || leavesChildren(ending),
    );
    return own.length > 0 ? this.conclude(own, deadline) : undefined;
  }

  /**
   * Siblings' transactions would conflict on their parent. So the child keeps its end in its own
   * journal, and stays, and its next claim tells the parent and runs nothing.
   */
  async beforeCommit(endings: readonly Ending[], session: unknown): Promise<void> {
    const { storage, clock } = this.requests;
    const own = endings.filter(({ delivery }) => isChild(delivery));
    const amendments = own.map((ending) => {
      const { record } = ending.delivery;
      const { parent, ...end } = this.endOf(ending);
      const at = clock.now();
      ending.settlement.progress = { ...progressOf(record), visibleAt: at, attempts: 0 };
      const amendment = adding(record, [
        { kind: 'child', name: parent.name, index: parent.index, at, ...end },
      ]);
      amendment.set.summary!.hasEnded = true;
      return { ...amendment, seen: undefined };
    });
    if (amendments.length > 0) await storage.amend!(amendments, session);
  }

  released({ record, committed }: Delivery): void {
    if (committed && record.terms?.parent) this.engine.wake({ topic: record.topic });
  }

  private async readParents(children: Delivery[]): Promise<void> {
    const { requests } = this;
    const ids = [...new Set(children.map(({ record }) => record.terms!.parent!.id))];
    try {
      const found = await requests.send((storage, deadline) =>
        mapInParallel(ids, (id) => storage.get(id, deadline)),
      );
      const ended = new Map<string, ReturnType<typeof endedOf>>();
      for (const child of children) {
        const { id, version, name, index } = child.record.terms!.parent!;
        const parent = found[ids.indexOf(id)];
        const group = `${version}:${name}`;
        if (parent?.version === version && !ended.has(group))
          ended.set(group, endedOf(parent, name));
        // One that has told of its death, and is not yet dead, must get there.
        const isOwed =
          ended.has(group) && (ended.get(group)!.get(index)?.outcome ?? 'dead') === 'dead';
        if (!isOwed || child.record.summary?.hasEnded) this.verdicts.set(child, DROP);
      }
    } catch (error) {
      requests.vitals.report("read a child's parent", error);
      const at = requests.clock.now() + RETRY_AFTER;
      for (const child of children) this.verdicts.set(child, { kind: 'putOff', at });
    }
  }

  private async conclude(endings: Ending[], deadline: Deadline): Promise<void> {
    const { storage } = this.requests;
    const held = await storage.held(
      endings.map(({ delivery }) => delivery),
      deadline,
    );
    const own = endings.filter((_, index) => held[index]);
    const ended = own.filter((ending) => isChild(ending.delivery) && isLast(ending));
    const told = ended.filter(
      ({ delivery, outcome }) => outcome !== DROP || delivery.record.summary?.hasEnded,
    );
    await this.kin.report(
      told.map((ending) => this.endOf(ending)),
      { deadline },
    );
    // A dead one is nobody's any more, so that it can be retried when its parent is long gone.
    await mapInParallel(
      ended.filter(({ settlement }) => settlement.progress),
      ({ delivery: { record } }) => {
        const terms = withoutBlanks({ ...record.terms, parent: undefined }) ?? null;
        return storage.mark!([record], { from: 0, to: NEVER, set: { terms } }, deadline);
      },
    );
    for (const { delivery } of own.filter(leavesChildren)) {
      await this.kin.removeChildren(delivery.version, this.aftermath.freed, { deadline });
      await this.aftermath.told();
    }
  }

  private endOf({ delivery, outcome }: Ending): End {
    const { record } = delivery;
    const parent = record.terms!.parent!;
    if (outcome === DROP) {
      const { value, overflowed } = entriesOf(record, 'child')[0] ?? {};
      return {
        parent,
        outcome: 'acked',
        ...(value !== undefined && { value }),
        ...(overflowed && { overflowed }),
      };
    }
    if (outcome.kind === 'ack') return { parent, outcome: 'acked', ...this.resultOf(delivery) };
    const failed = outcome.kind === 'expired' ? outcome.failed : (outcome as { error: unknown });
    const error = failed && { error: toFailure(failed.error, 0).message };
    return { parent, outcome: outcome.kind === 'expired' ? 'expired' : 'dead', ...error };
  }

  private resultOf({ result, record }: Delivery): Pick<End, 'value' | 'overflowed'> {
    try {
      const value = toValue(result, Infinity, 'result');
      return sizeOf(value) > this.maxSize ? { overflowed: true } : value;
    } catch (error) {
      this.warn(
        `A child of topic ${show(record.topic)} gives its parent no result, as ${toFailure(error, 0).message}`,
      );
      return {};
    }
  }
}

function isChild({ record }: Delivery): boolean {
  return record.terms !== undefined && typeof termsOf(record).parent?.id === 'string';
}

function isLast({ settlement: { progress } }: Ending): boolean {
  return !progress || progress.visibleAt >= NEVER;
}

/** As when a deploy has dropped the wait for them. */
function leavesChildren({ delivery: { record }, settlement }: Ending): boolean {
  if (!record.summary?.hasChildren || (settlement.progress && !settlement.leavesMark)) return false;
  return entriesOf(record, 'wait').some(
    (wait) => wait.children && endOf(record, wait).at === Infinity,
  );
}
