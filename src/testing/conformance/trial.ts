import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { isExtensible, type Extension } from '../../storage/extension.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Claim, ListQuery, PitstopStorage, PutResult, Quota } from '../../storage/storage.js';
import { idsOf, LEASE_END, NOW, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';

/** Makes an empty store. Each call of its result gives one more unopened client of that store. */
export type StorageFactory = () => Promise<() => PitstopStorage> | (() => PitstopStorage);

/** Checks, each under the name of the rule that it checks. */
export type Rules = Record<string, (trial: Trial) => Promise<void>>;

/** One case's store, with the steps that most cases take. */
export class Trial {
  private readonly clients = new Set<PitstopStorage>();
  private first?: PitstopStorage;

  private constructor(
    private readonly create: StorageFactory,
    private readonly newClient: () => PitstopStorage,
  ) {}

  static async run(create: StorageFactory, rule: Rules[string]): Promise<void> {
    const trial = new Trial(create, await create());
    try {
      await trial.storage.open();
      await rule(trial);
    } finally {
      await Promise.all([...trial.clients].map((client) => client.close()));
    }
  }

  /** The first client, which is open. */
  get storage(): PitstopStorage {
    return (this.first ??= this.unopened());
  }

  unopened(newClient = this.newClient): PitstopStorage {
    const client = newClient();
    this.clients.add(client);
    return client;
  }

  /** Another open client, as a second process would have. */
  async connect(): Promise<PitstopStorage> {
    const client = this.unopened();
    await client.open();
    return client;
  }

  /** Clients of another store, which nobody has opened yet. */
  async elsewhere(count: number): Promise<PitstopStorage[]> {
    const newClient = await this.create();
    return Array.from({ length: count }, () => this.unopened(newClient));
  }

  put(...records: MessageRecord[]): Promise<PutResult[]> {
    return this.storage.put(
      records.map((stored) => putOf(stored)),
      NOW,
    );
  }

  claim(options: Partial<Quota & Claim> = {}, client = this.storage): Promise<MessageRecord[]> {
    const { topic = TOPIC, slots = 100, ahead = 0, now = NOW, token = randomUUID() } = options;
    const { quotas = [{ topic, slots, ahead }], leaseEnd = now + LEASE_END - NOW } = options;
    return client.claim({ quotas, token, now, leaseEnd, except: options.except });
  }

  /** Claims the earliest record, which must be there. */
  async claimOne(options: Partial<Quota & Claim> = {}): Promise<MessageRecord> {
    const [claimed] = await this.claim({ ...options, slots: 1 });
    assert.ok(claimed, 'A record was due and had no lease, but the claim took none.');
    return claimed;
  }

  /** Stores a record and claims it, until `LEASE_END`. */
  async running(id: string, fields: Partial<MessageRecord> = {}): Promise<MessageRecord> {
    await this.put(record(id, fields));
    return this.claimOne({ topic: fields.topic });
  }

  async listIds(query: Partial<ListQuery> = {}, now = NOW): Promise<string[]> {
    return idsOf(await this.storage.list({ limit: 1000, ...query }, now));
  }

  /** Asserts that each record is stored exactly so. */
  async has(...records: MessageRecord[]): Promise<void> {
    for (const expected of records) same(await this.storage.get(expected.id), expected);
  }

  async lacks(id: string): Promise<void> {
    same(await this.storage.get(id), null);
  }
}

export type Extended = PitstopStorage & Extension;

/** A backend with no `Extension` has nothing to show. */
export function whereExtensible(
  rules: Record<string, (t: Trial, storage: Extended) => Promise<void>>,
): Rules {
  const entries = Object.entries(rules).map(([name, rule]): [string, Rules[string]] => [
    name,
    async (t) => {
      if (!isExtensible(t.storage)) return;
      await t.storage.extend();
      await rule(t, t.storage);
    },
  ]);
  return Object.fromEntries(entries);
}
