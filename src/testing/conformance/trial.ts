import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { isExtensible, type Extension } from '../../storage/extension.js';
import type { MessageRecord } from '../../storage/record.js';
import type { Claim, ListQuery, PitstopStorage, PutResult, Quota } from '../../storage/storage.js';
import { idsOf, LEASE_END, NOW, putOf, record, TOPIC } from './records.js';
import { same } from './same.js';

/**
 * Creates an empty store. Each call of the function that it returns must return one more unopened
 * client of that store.
 */
export type StorageFactory = () => Promise<() => PitstopStorage> | (() => PitstopStorage);

/** An optional part of the contract that has rules of its own. */
export type Capability =
  | 'extension'
  | 'keepsMarks'
  | 'keepsResults'
  | 'indexTags'
  | 'claimsExcept'
  | 'getBrief'
  | 'countFiner'
  | 'getMany'
  | 'swapMany'
  | 'topicsWithFormat'
  | 'knowsExtendedJournals'
  | 'history'
  | 'watch'
  | 'transactions';

/** Checks one rule of the contract, and rejects if the backend breaks it. */
export interface Rule {
  (trial: Trial): Promise<void>;
  /** The capabilities without which the rule does not apply. */
  needs?: readonly Capability[];
}

/** Rules by their names, which become the names of tests. */
export type Rules = Record<string, Rule>;

/** A rule throws this when it finds that the backend lacks a capability that it `needs`. */
export class MissingCapability extends Error {
  override readonly name = 'MissingCapability';

  constructor(readonly capability: Capability) {
    super(
      `The backend does not support '${capability}', so this rule cannot be checked. ` +
        "If that is intended, add it to the runner's `unsupported`.",
    );
  }
}

/**
 * One run of one rule. It has an empty store of its own, closes the clients that it created, and
 * offers shortcuts for the calls that most rules make.
 */
export class Trial {
  private readonly clients = new Set<PitstopStorage>();
  private first?: PitstopStorage;

  private constructor(
    private readonly create: StorageFactory,
    private readonly newClient: () => PitstopStorage,
  ) {}

  static async run(create: StorageFactory, rule: Rule): Promise<void> {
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
    this.first ??= this.unopened();
    return this.first;
  }

  unopened(newClient = this.newClient): PitstopStorage {
    const client = newClient();
    this.clients.add(client);
    return client;
  }

  /** Returns another open client of the same store, as a second process would have. */
  async connect(): Promise<PitstopStorage> {
    const client = this.unopened();
    await client.open();
    return client;
  }

  /** Returns clients of a second, new store, which nobody has opened yet. */
  async clientsOfNewStore(count: number): Promise<PitstopStorage[]> {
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

  /** Claims the earliest due record, and asserts that there was one. */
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

  /** Asserts that each record is stored with exactly these fields. */
  async has(...records: MessageRecord[]): Promise<void> {
    for (const expected of records) same(await this.storage.get(expected.id), expected);
  }

  /** Asserts that no record is stored under this id. */
  async lacks(id: string): Promise<void> {
    same(await this.storage.get(id), null);
  }
}

export type Extended = PitstopStorage & Extension;

/** Returns a copy of `rule` that also needs `capability`. */
export function needing(capability: Capability, rule: Rule): Rule {
  const needs = [capability, ...(rule.needs ?? [])];
  return Object.assign((t: Trial) => rule(t), { needs });
}

/** Returns a copy of `rule` that also needs a member of the backend, and checks that it has it. */
export function needingMember(member: Capability & keyof PitstopStorage, rule: Rule): Rule {
  const checked = async (t: Trial) => {
    if (!t.storage[member]) throw new MissingCapability(member);
    await rule(t);
  };
  return needing(member, Object.assign(checked, { needs: rule.needs }));
}

/** Returns the rules under the same names, each converted by `convert`. */
export function mapRules<T>(rules: Record<string, T>, convert: (rule: T) => Rule): Rules {
  return Object.fromEntries(Object.entries(rules).map(([name, rule]) => [name, convert(rule)]));
}

/** Makes rules that need `Extension`. Each gets the first client, once `extend` has resolved. */
export function whereExtensible(
  rules: Record<string, (t: Trial, storage: Extended) => Promise<void>>,
): Rules {
  return mapRules(rules, (rule) =>
    needing('extension', async (t) => {
      if (!isExtensible(t.storage)) throw new MissingCapability('extension');
      await t.storage.extend();
      await rule(t, t.storage);
    }),
  );
}
