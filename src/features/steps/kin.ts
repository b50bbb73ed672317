import type { Deadline } from '../../core/deadline.js';
import { groupBy } from '../../core/group.js';
import { sizeOf } from '../../core/message/bson.js';
import type { Parent } from '../../core/terms/terms.js';
import type { Engine } from '../../engine/engine.js';
import type { Part } from '../../producer/aftermath.js';
import { childPrefixOf } from '../../producer/journal.js';
import { LOCK_WAIT } from '../../requests/lane.js';
import type { Requests } from '../../requests/requests.js';
import type { Freed } from '../../storage/extension.js';
import type { ChildEntry } from '../../storage/journal.js';
import { stateOf } from '../../storage/record.js';
import type { Position } from '../../storage/storage.js';
import { endedOf } from './brood.js';
import { bytesBeside } from './room.js';
import { tell, type News } from './tell.js';

const PAGE = 200;
/** What is left of an error that does not fit. */
const SHORT_ERROR = 200;

/** How one child ended. */
export type End = { parent: Parent } & Pick<
  ChildEntry,
  'outcome' | 'value' | 'error' | 'overflowed'
>;

interface Scope {
  deadline?: Deadline;
  session?: object;
}

/** The writes that pass between parents and children. Each is safe to repeat. */
export class Kin {
  constructor(
    private readonly requests: Requests,
    private readonly engine: Engine,
    private readonly maxSize: number,
  ) {}

  /** What fails with no session is made good later: an orphan never runs, and a parent looks for itself. */
  readonly part: Part = async (gone, freed, session) => {
    const { requests } = this;
    const ends = gone.flatMap(({ parent }): End[] =>
      parent ? [{ parent, outcome: 'removed' }] : [],
    );
    const run = async (work: (scope: Scope) => Promise<void>) => {
      if (session) return work({ session });
      await requests
        .send((_, deadline) => work({ deadline }), { lockWait: LOCK_WAIT.longest })
        .catch((error) =>
          requests.vitals.report("tell a removed message's parent or children", error),
        );
    };
    if (ends.length > 0) await run((scope) => this.report(ends, scope));
    for (const { childrenOf } of gone) {
      if (childrenOf !== undefined)
        await run((scope) => this.removeChildren(childrenOf, freed, scope));
    }
  };

  async report(ends: End[], scope: Scope): Promise<void> {
    const { storage, clock } = this.requests;
    const now = clock.now();
    const news = [...groupBy(ends, ({ parent }) => parent.id)].map(
      ([id, own]) => [id, this.newsOf(own, now)] as const,
    );
    const wake = (wakeUp: { topic: string }) => this.engine.wake(wakeUp);
    for (const part of scope.session ? news.map((one) => [one]) : [news]) {
      await tell(new Map(part), { storage, now, wake, ...scope });
    }
  }

  /** Those that have not ended, of the parent of this version. */
  async removeChildren(version: string, freed: Freed, { deadline, session }: Scope): Promise<void> {
    const { storage, clock } = this.requests;
    const idPrefix = childPrefixOf(version);
    for (let after: Position | undefined; ; deadline?.progressed()) {
      const now = clock.now();
      const found = await storage.list({ idPrefix, after, limit: PAGE }, now, deadline);
      const ids = found
        .filter((child) => child.terms?.parent && stateOf(child, now) !== 'dead')
        .map(({ id }) => id);
      if (ids.length > 0) {
        await (session
          ? storage.remove(ids, session, undefined, freed)
          : storage.removeMany({ ids }, now, deadline, freed));
        if (!session) for (const id of ids) this.engine.removed(id);
      }
      if (found.length < PAGE) return;
      after = found.at(-1);
    }
  }

  private newsOf(ends: End[], at: number): News {
    return (record) => {
      if (!record) return [];
      let size = sizeOf(record.payload) + bytesBeside(record);
      const own = groupBy(
        ends.filter(({ parent }) => parent.version === record.version),
        ({ parent }) => parent.name,
      );
      return [...own].flatMap(([name, group]) => {
        const ended = endedOf(record, name);
        return group.flatMap(({ parent: { index }, ...end }) => {
          if (ended.has(index)) return [];
          let entry: ChildEntry = { kind: 'child', name, index, at, ...end };
          if (size + sizeOf(entry) > this.maxSize) entry = shortened(entry);
          size += sizeOf(entry);
          ended.set(index, entry);
          return entry;
        });
      });
    };
  }
}

function shortened({ value, error, ...entry }: ChildEntry): ChildEntry {
  return {
    ...entry,
    ...(value !== undefined && { overflowed: true }),
    ...(error !== undefined && { error: error.slice(0, SHORT_ERROR).toWellFormed() }),
  };
}
