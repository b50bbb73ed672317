import { MemoryStorage, type Filter, type Freed } from '../../src/index.js';
import { storageConformance } from '../../src/testing/conformance/index.js';

/** Its `removeMany` deletes every record that matches, whatever its `oncePer`. */
class DeletingStorage extends MemoryStorage {
  constructor(override readonly keepsMarks: boolean) {
    super();
    // These build on `keepsMarks`.
    Object.assign(this, { keepsResults: false, indexTags: undefined });
  }

  override async removeMany(filter: Filter, now: number, _?: unknown, freed?: Freed) {
    const records = await this.list({ ...filter, limit: Infinity }, now);
    const ids = records.map(({ id }) => id);
    await this.remove(ids, undefined, undefined, freed);
    return ids.length;
  }
}

async function failedCases(keepsMarks: boolean): Promise<string[]> {
  const cases = storageConformance(() => {
    const storage = new DeletingStorage(keepsMarks);
    return () => storage;
  });
  const failed: string[] = [];
  for (const { name, run } of cases) await run().catch(() => failed.push(name));
  return failed;
}

describe('a backend whose removeMany leaves no marks', () => {
  it('passes the conformance suite if it does not declare keepsMarks', async () => {
    expect(await failedCases(false)).toEqual([]);
  });

  it('fails the rules about marks, and no others, if it declares keepsMarks', async () => {
    const groups = (await failedCases(true)).map((name) => name.split(':')[0]);
    expect(groups).toEqual(new Array(3).fill('marks that outlast removeMany'));
  });
});
