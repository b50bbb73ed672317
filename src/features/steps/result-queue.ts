import { setImmediate } from 'node:timers/promises';
import type { Entry, FailureEntry } from '../../storage/journal.js';

interface Item {
  rank: number;
  /** The write that must finish before the handler may see this result. */
  written?: Promise<unknown>;
  release(): void;
  fail(error: unknown): void;
}

/**
 * Hands the results, the failures and the ends of waits to the handler one at a time. Recorded ones
 * come in the order in which they first did, and new ones follow them. So `Promise.race` has the
 * same winner in every call. Only those that the handler has asked for are in the queue, so it
 * never waits for a step that a deploy has dropped.
 */
export class ResultQueue {
  private readonly ranks: ReadonlyMap<string, number>;
  private nextRank: number;
  /** The items in descending order of rank, so that the next to be released is the last. */
  private readonly items: Item[] = [];
  private isReleasing = false;

  /** `failures` are the entries of `journal` whose errors this call throws again. */
  constructor(journal: readonly Entry[], failures: readonly FailureEntry[]) {
    this.ranks = rankByName(journal, failures);
    this.nextRank = journal.length;
  }

  get isEmpty(): boolean {
    return this.items.length === 0;
  }

  /** Whether an earlier call has recorded how the step or the wait of this name ended. */
  isRecorded(name: string): boolean {
    return this.ranks.has(name);
  }

  /** Resolves when the handler may see the recorded end of the step or the wait of this name. */
  recorded(name: string): Promise<void> {
    return this.add(this.ranks.get(name)!);
  }

  /**
   * Resolves when the handler may see something that has just happened, and rejects if `written`
   * does. Call it at the moment when the write is queued, so that both have the same order.
   */
  next(written?: Promise<unknown>): Promise<void> {
    this.nextRank++;
    return this.add(this.nextRank, written);
  }

  private add(rank: number, written?: Promise<unknown>): Promise<void> {
    return new Promise((release, fail) => {
      const index = this.items.findLastIndex((item) => item.rank > rank) + 1;
      this.items.splice(index, 0, { rank, written, release, fail });
      if (!this.isReleasing) void this.releaseAll();
    });
  }

  private async releaseAll(): Promise<void> {
    this.isReleasing = true;
    while (this.items.length > 0) {
      // Let the handler act on the previous result first. It may ask for one of a lower rank.
      await setImmediate();
      const item = this.items.at(-1)!;
      let failure: { error: unknown } | undefined;
      try {
        await item.written;
      } catch (error) {
        failure = { error };
      }
      if (item !== this.items.at(-1)) continue;
      this.items.pop();
      if (failure) item.fail(failure.error);
      else item.release();
    }
    this.isReleasing = false;
  }
}

/** Ranks by position in the journal, except that a failure goes ahead of its `before`. */
function rankByName(journal: readonly Entry[], failures: readonly FailureEntry[]) {
  const ranks = new Map<string, number>();
  for (const [index, { kind, name }] of journal.entries()) {
    const isResult = kind === 'step' || kind === 'wake';
    if (isResult && !ranks.has(name)) ranks.set(name, index);
  }
  for (const failure of failures) {
    const index = journal.indexOf(failure);
    const later = failure.before === undefined ? undefined : ranks.get(failure.before);
    // The fraction keeps the failures that go ahead of the same result in their own order.
    const fraction = (index + 1) / (journal.length + 1);
    ranks.set(failure.name, later === undefined || later > index ? index : later - 1 + fraction);
    if (isOvertaken(journal, index)) ranks.set(failure.name, journal.length - 1 + fraction);
  }
  return ranks;
}

/**
 * Whether the failure at `index` was forgotten, and a step has finished since. The call that ran
 * that step did not see the failure, so it must win no race in the call that collects the undos.
 */
function isOvertaken(journal: readonly Entry[], index: number): boolean {
  const forgottenAt = journal.findIndex(
    ({ kind, name }, at) => at > index && kind === 'forget' && name === journal[index]!.name,
  );
  return forgottenAt >= 0 && journal.findLastIndex(({ kind }) => kind === 'step') > forgottenAt;
}
