import { setTimeout as sleep } from 'node:timers/promises';
import type { Engine } from '../../engine/engine.js';
import type { Removals } from '../../producer/removals.js';
import type { CallLimiter } from '../../requests/call-limiter.js';
import type { Requests } from '../../requests/requests.js';
import type { Freed } from '../../storage/extension.js';
import type { HistoryFilter } from '../../storage/history.js';
import { keyTagOf } from '../../storage/lineage.js';
import { inChunks } from '../../storage/parallel.js';
import type { Filter } from '../../storage/storage.js';
import { requireTagsInHistory } from '../history/rows.js';
import { findDescendants } from './find-descendants.js';
import { parsePurgeFilter, type PurgeFilter, type Selection } from './purge-filter.js';
import { MAX_UNCONFIRMED } from './still-stored.js';
import type { TagIndexes } from './tag-indexes.js';

/** How long a write that began just before `MAX_UNCONFIRMED` had passed may take to arrive. */
const WRITE_TIME = 500;
/** An app that goes on storing matching messages would otherwise keep the call going for ever. */
const MAX_PASSES = 6;
const CHUNK_SIZE = 1_000;

/** How many messages and how many history rows `purge` has deleted. */
export interface PurgeResult {
  messages: number;
  history: number;
}

/** The filters that together match everything of a selection. */
interface Targets {
  messages: Filter[];
  marks: Filter;
  history: HistoryFilter[];
}

/**
 * Implements `purge`. It deletes in passes, until one finds nothing, because a message can store a
 * child, a copy or a row while a pass is under way. If a pass has deleted a message that was
 * leased, the next one waits until the holder of that lease can write nothing more.
 */
export class Purge {
  constructor(
    private readonly requests: Requests,
    private readonly callLimiter: CallLimiter,
    private readonly engine: Engine,
    private readonly removals: Removals,
    private readonly tagIndexes: TagIndexes,
    /** Deletes the pauses and the limits of a key, in all topics. */
    private readonly forgetKey: (key: string) => Promise<void>,
  ) {}

  async run(given: PurgeFilter): Promise<PurgeResult> {
    const selection = parsePurgeFilter(given);
    await this.prepare(selection);
    const total = { messages: 0, history: 0 };
    for (let pass = 1; pass <= MAX_PASSES; pass++) {
      const targets = await this.findTargets(selection);
      const { idle, leased } = await this.deleteMessages(targets.messages);
      if (leased > 0) await this.waitForHolders();
      await this.deleteRecords({ ...targets.marks, marks: 'only' });
      const history = await this.deleteHistory(targets.history);
      total.messages += idle + leased;
      total.history += history;
      if (pass > 1 && idle + leased + history === 0) break;
    }
    if ('key' in selection) await this.forgetKey(selection.key);
    return total;
  }

  private async prepare(selection: Selection): Promise<void> {
    await this.tagIndexes.prepareStore('`purge`');
    const { history } = this.requests.storage;
    if (history) requireTagsInHistory(history, '`purge`');
    if ('idPrefix' in selection) return;
    await Promise.all([this.tagIndexes.ensure('messages'), this.tagIndexes.ensure('history')]);
  }

  /**
   * Descendants come first, so that a purge that is cut short can still find them through their
   * root.
   */
  private async findTargets(selection: Selection): Promise<Targets> {
    if ('tag' in selection) {
      return { messages: [selection], marks: selection, history: [selection] };
    }
    if ('key' in selection) {
      const inherited = { tag: keyTagOf(selection.key) };
      const both = [inherited, selection];
      return { messages: both, marks: inherited, history: both };
    }
    const found = await findDescendants(this.callLimiter, selection.idPrefix);
    return {
      messages: [...inChunks(found.ids, CHUNK_SIZE).map((ids) => ({ ids })), selection],
      marks: selection,
      history: [...inChunks(found.places, CHUNK_SIZE).map((places) => ({ places })), selection],
    };
  }

  /**
   * The effects of all the deletions run together at the end. Otherwise a parent that is about to
   * be deleted would hear of its removed child, and go on.
   */
  private deleteMessages(filters: Filter[]): Promise<{ idle: number; leased: number }> {
    return this.removals.run(async (freed) => {
      const counts = { idle: 0, leased: 0 };
      for (const filter of filters) {
        // A dead message may be holding its key, so the messages that wait behind it go first.
        counts.idle += await this.deleteRecords({ ...filter, state: 'scheduled' }, freed);
        counts.idle += await this.deleteRecords({ ...filter, state: 'dead' }, freed);
        counts.leased += await this.deleteRecords(filter, freed);
      }
      if (counts.leased > 0) await this.engine.removedByFilter();
      return counts;
    });
  }

  private deleteRecords(filter: Filter, freed?: Freed): Promise<number> {
    return this.callLimiter.use('bulk', 'purge', (storage, now, deadline) =>
      storage.removeMany({ ...filter, leavesNoMark: true }, now, deadline, freed),
    );
  }

  private async waitForHolders(): Promise<void> {
    if (this.requests.clock.isFake) await this.engine.waitForWrites();
    else await sleep(MAX_UNCONFIRMED + WRITE_TIME);
  }

  private async deleteHistory(filters: HistoryFilter[]): Promise<number> {
    const { history } = this.requests.storage;
    if (!history) return 0;
    let total = 0;
    for (const filter of filters) {
      let count: number;
      do {
        count = await this.callLimiter.use('change', 'purge', (_, __, deadline) =>
          history.remove!(filter, CHUNK_SIZE, deadline),
        );
        total += count;
      } while (count === CHUNK_SIZE);
    }
    return total;
  }
}
