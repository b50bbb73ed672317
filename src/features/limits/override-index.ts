// The reads that find overrides without knowing their ids. override-records.ts describes the index.
import type { Deadline } from '../../core/deadline.js';
import { NEVER } from '../../core/schedule/schedule.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Outline } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import {
  INDEX_TOPIC,
  offsetOf,
  type Override,
  overrideIdOf,
  positionOf,
  rangeAround,
  readOverride,
  topicOfEntry,
} from './override-records.js';

/** How many entries one request reads while it skips from topic to topic. */
const SKIP_PAGE = 100;
/**
 * A read asks for this many extra entries, because a few may share the position where it begins.
 */
const EXTRA_ENTRIES = 4;

/** An entry of the index. Entries are read in descending order of `visibleAt` and then of id. */
export type Entry = Pick<Outline, 'id' | 'visibleAt'>;

/** Reads the index of overrides within one deadline. */
export class OverrideIndex {
  constructor(
    private readonly storage: StorageAdapter,
    private readonly deadline: Deadline,
  ) {}

  /** Returns up to `limit` overrides that follow `after`, and the last entry if more follow. */
  async page(query: { topic?: string; after?: Entry; limit: number }) {
    const { topic, after, limit } = query;
    const range = topic === undefined ? { from: 0, to: NEVER } : rangeAround(positionOf({ topic }));
    const start = after && after.visibleAt <= range.to ? after : { visibleAt: range.to };
    const found = await this.entriesAfter(start, limit + 1);
    const inRange = found.filter(({ visibleAt }) => visibleAt >= range.from);
    const entries = inRange.slice(0, limit);
    const overrides = await this.overridesOf(entries);
    return {
      // Two topics may have the same range.
      overrides: overrides.filter((override) => topic === undefined || override.topic === topic),
      last: inRange.length > limit ? entries.at(-1) : undefined,
    };
  }

  /** Returns the override of each topic that has one, and one override of a key for each topic. */
  async samples(): Promise<Override[]> {
    return this.overridesOf(await this.firstEntries());
  }

  /** Returns the overrides of a key in all topics. */
  async ofKey(key: string): Promise<Override[]> {
    const entries: Entry[] = [];
    for (const first of await this.firstEntries()) {
      if (topicOfEntry(first.id) !== undefined) continue;
      const position = rangeAround(first.visibleAt).from + offsetOf(key);
      const found = await this.entriesAfter({ visibleAt: position }, EXTRA_ENTRIES);
      entries.push(...found.filter(({ visibleAt }) => visibleAt === position));
    }
    return (await this.overridesOf(entries)).filter((override) => override.key === key);
  }

  /** Returns the entries of topics, and the first entry of a key in the range of each topic. */
  private async firstEntries(): Promise<Entry[]> {
    const entries: Entry[] = [];
    let downFrom = NEVER;
    while (downFrom >= 0) {
      const page = await this.peek(downFrom, SKIP_PAGE);
      for (const entry of page) {
        if (entry.visibleAt > downFrom) continue;
        entries.push(entry);
        const isOfKey = topicOfEntry(entry.id) === undefined;
        downFrom = isOfKey ? rangeAround(entry.visibleAt).from - 1 : entry.visibleAt;
      }
      if (page.length < SKIP_PAGE) break;
      downFrom = Math.min(downFrom, page.at(-1)!.visibleAt - 1);
    }
    return entries;
  }

  /**
   * Returns the `count` entries after `start`. With no `id`, those at its position are included.
   */
  private async entriesAfter(start: { visibleAt: number; id?: string }, count: number) {
    const follows = ({ visibleAt, id }: Entry) =>
      visibleAt < start.visibleAt || start.id === undefined || id < start.id;
    for (let limit = count + EXTRA_ENTRIES; ; limit *= 2) {
      const found = await this.peek(start.visibleAt, limit);
      const entries = found.filter(follows);
      if (entries.length >= count || found.length < limit) return entries.slice(0, count);
    }
  }

  /** Leaves out an entry whose override has been deleted. */
  private async overridesOf(entries: Entry[]): Promise<Override[]> {
    if (entries.length === 0) return [];
    const ids = entries.map(({ id }) => {
      const topic = topicOfEntry(id);
      return topic === undefined ? id : overrideIdOf({ topic });
    });
    const records = await this.storage.getMany(ids, this.deadline);
    const byId = new Map(records.map((record) => [record.id, record]));
    return ids.flatMap((id) => readOverride(byId.get(id)) ?? []);
  }

  private peek(downFrom: number, limit: number): Promise<Entry[]> {
    const range = { topic: INDEX_TOPIC, formats: [Format.cell], limit, downFrom };
    return this.storage.peek(range, this.deadline);
  }
}
