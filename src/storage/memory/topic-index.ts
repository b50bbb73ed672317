import type { MessageRecord } from '../record.js';

type Position = Pick<MessageRecord, 'visibleAt' | 'id'>;

export function compareText(a: string, b: string): number {
  return a < b ? -1 : a > b ? 1 : 0;
}

export function comparePositions(a: Position, b: Position): number {
  return a.visibleAt - b.visibleAt || compareText(a.id, b.id);
}

/** Each topic's records in order of `visibleAt` and id, as a database's index would keep them. */
export class TopicIndex<T extends Position & { topic: string }> {
  private readonly byTopic = new Map<string, T[]>();

  topics(): string[] {
    return [...this.byTopic.keys()].sort(compareText);
  }

  of(topic: string): readonly T[] {
    return this.byTopic.get(topic) ?? [];
  }

  add(entry: T): void {
    const entries = this.byTopic.get(entry.topic) ?? [];
    entries.splice(indexFor(entries, entry), 0, entry);
    this.byTopic.set(entry.topic, entries);
  }

  delete(entry: T): void {
    const entries = this.byTopic.get(entry.topic) ?? [];
    entries.splice(indexFor(entries, entry), 1);
    if (entries.length === 0) this.byTopic.delete(entry.topic);
  }
}

function indexFor(entries: readonly Position[], position: Position): number {
  let low = 0;
  let high = entries.length;
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (comparePositions(entries[middle]!, position) < 0) low = middle + 1;
    else high = middle;
  }
  return low;
}
