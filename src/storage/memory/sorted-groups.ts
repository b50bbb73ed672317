/** Named groups of entries, each kept sorted, as an index of a database would keep them. */
export class SortedGroups<T> {
  private readonly groups = new Map<string, T[]>();

  /** No two entries may compare as equal. */
  constructor(private readonly compare: (a: T, b: T) => number) {}

  names(): string[] {
    return [...this.groups.keys()];
  }

  of(name: string): readonly T[] {
    return this.groups.get(name) ?? [];
  }

  add(name: string, entry: T): void {
    const entries = this.groups.get(name) ?? [];
    entries.splice(this.indexFor(entries, entry), 0, entry);
    this.groups.set(name, entries);
  }

  /** The entry must be in the group. Otherwise this deletes its neighbour. */
  delete(name: string, entry: T): void {
    const entries = this.groups.get(name) ?? [];
    entries.splice(this.indexFor(entries, entry), 1);
    if (entries.length === 0) this.groups.delete(name);
  }

  /** Returns the index at which the entry is, or would be inserted, by binary search. */
  private indexFor(entries: readonly T[], entry: T): number {
    let low = 0;
    let high = entries.length;
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (this.compare(entries[middle]!, entry) < 0) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
