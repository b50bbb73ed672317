import type { Deadline } from '../core/deadline.js';
import { PitstopError } from '../core/errors.js';
import { isUnfinished, UnfinishedBatch } from '../core/unfinished-batch.js';
import { extensionOf, isExtensible, type Amendment, type Extension } from './extension.js';
import { EXTENDED_JOURNAL_FORMATS, FORMATS, withoutExtendedJournal } from './formats.js';
import type { HistoryStorage } from './history.js';
import { mapInParallel } from './parallel.js';
import type { BriefRecord, MessageRecord } from './record.js';
import type { Beginning, PitstopStorage, Put, PutResult, Transactions } from './storage.js';

/** The result of a put, with the four meanings of the contract's `refuse` told apart. */
export type PutAnswer =
  | Exclude<PutResult, { action: 'refuse' }>
  /** The record must be put again, changed so that it begins as `instead` says. */
  | { action: 'beginElsewhere'; instead: Beginning }
  | { action: 'undoing' }
  | { action: 'topicConflict'; topic: string }
  | { action: 'newerFormat'; format: number };

/**
 * The result of an amendment. With `conflict`, it was certainly not written. With `unknown`, it may
 * have been written and then overwritten. In both cases `stored` is the record as it was read
 * afterwards.
 */
export type AmendAnswer<Stored = MessageRecord> =
  { status: 'applied' } | { status: 'conflict' | 'unknown'; stored: Stored | null };

type Contract = Required<PitstopStorage>;

const APPLIED: AmendAnswer<never> = { status: 'applied' };

/**
 * The only way from Pitstop's own code to a backend. The public contract is frozen, because users
 * have written backends against it. This class checks once what a backend can do, and turns the
 * contract's ambiguous answers into plain ones.
 */
export class StorageAdapter {
  readonly supports: Readonly<
    Record<
      | 'extension'
      | 'claimsExcept'
      | 'keepsMarks'
      | 'results'
      | 'tags'
      | 'extendedJournals'
      | 'watch'
      | 'repair'
      | 'checkRights',
      boolean
    >
  >;

  /** `currentInApp` is the option `transactions.current`. */
  constructor(
    readonly backend: PitstopStorage,
    private readonly currentInApp?: () => object | null | undefined,
  ) {
    this.supports = {
      extension: isExtensible(backend),
      claimsExcept: backend.claimsExcept === true,
      keepsMarks: backend.keepsMarks === true,
      results: backend.keepsResults === true,
      tags: backend.indexTags !== undefined,
      extendedJournals: backend.knowsExtendedJournals === true,
      watch: backend.watch !== undefined,
      repair: backend.repair !== undefined,
      checkRights: backend.checkRights !== undefined,
    };
  }

  get history(): HistoryStorage | undefined {
    return this.backend.history;
  }

  get transactions(): Transactions | undefined {
    return this.backend.transactions;
  }

  /**
   * Throws unless the backend has `Extension`. `feature` is the subject of the error's sentence.
   */
  requireExtension(feature: string): void {
    if (!this.supports.extension) extensionOf(this.backend, feature);
  }

  /** Throws unless the backend can keep results, or find tags. `feature` is as above. */
  require(ability: 'results' | 'tags', feature: string): void {
    this.requireExtension(feature);
    if (this.supports[ability]) return;
    const member = ability === 'results' ? 'keepsResults' : 'indexTags';
    throw new PitstopError(
      'PITSTOP_SETUP',
      `${feature} needs a backend with \`${member}\`, which this one lacks.`,
    );
  }

  currentSession(): object | undefined {
    return this.currentInApp?.() ?? this.backend.currentSession?.();
  }

  async put(
    puts: readonly Put[],
    now: number,
    session?: unknown,
    deadline?: Deadline,
  ): Promise<PutAnswer[]> {
    try {
      return (await this.backend.put(puts, now, session, deadline)).map(toPutAnswer);
    } catch (error) {
      if (!isUnfinished<PutResult>(error)) throw error;
      const answers = error.results.map((result) => result && toPutAnswer(result));
      throw new UnfinishedBatch(error.hindrance, answers, error.cause);
    }
  }

  amend(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<AmendAnswer[]> {
    return this.amendAndRead(amendments, session, deadline, this.get);
  }

  /** Like `amend`, for a caller that needs neither the payload nor the journal after a conflict. */
  amendBriefly(
    amendments: readonly Amendment[],
    session?: unknown,
    deadline?: Deadline,
  ): Promise<AmendAnswer<BriefRecord>[]> {
    return this.amendAndRead(amendments, session, deadline, this.getBrief);
  }

  readonly getBrief: Contract['getBrief'] = (...args) =>
    this.backend.getBrief ? this.backend.getBrief(...args) : this.backend.get(...args);

  readonly countFiner: Contract['countFiner'] = async (...args) =>
    (await this.backend.countFiner?.(...args)) ?? { due: [] };

  readonly getMany: Contract['getMany'] = async (ids, deadline) => {
    if (this.backend.getMany) return this.backend.getMany(ids, deadline);
    const stored = await this.peek({ ids }, deadline);
    const records = await mapInParallel(stored, ({ id }) => this.get(id, deadline));
    return records.filter((record) => record !== null);
  };

  readonly swapMany: Contract['swapMany'] = (swaps, deadline) => {
    if (this.backend.swapMany) return this.backend.swapMany(swaps, deadline);
    return mapInParallel(swaps, ({ id, seen, cell }) => this.swap(id, seen, cell, deadline));
  };

  /** Without the backend's own method, the result may include topics that have none of them. */
  async topicsWithFormats(
    formats: readonly number[],
    now: number,
    deadline?: Deadline,
  ): Promise<string[]> {
    const { backend } = this;
    if (backend.topicsWithFormat) {
      const ofEach = formats.map((format) => backend.topicsWithFormat!(format, deadline));
      return [...new Set((await Promise.all(ofEach)).flat())];
    }
    const unpaused = await this.nextDue(undefined, deadline);
    const paused = (await this.count(now, deadline)).filter((count) => count.paused);
    return [...unpaused.keys(), ...paused.map(({ topic }) => topic)];
  }

  /** A backend may throw for a format that it does not know, so it is asked for no such format. */
  readonly peek: Contract['peek'] = (range, deadline) => {
    if (!('formats' in range) || this.supports.extendedJournals) {
      return this.extension.peek(range, deadline);
    }
    const formats = range.formats.filter((format) => !EXTENDED_JOURNAL_FORMATS.includes(format));
    return this.extension.peek({ ...range, formats }, deadline);
  };

  // The results of the other methods are unambiguous, so these only forward the call.
  // `PitstopStorage` and `Extension` document them.

  readonly open: Contract['open'] = (...args) => this.backend.open(...args);
  readonly close: Contract['close'] = () => this.backend.close();
  readonly remove: Contract['remove'] = (...args) => this.backend.remove(...args);
  readonly claim: Contract['claim'] = (...args) => this.backend.claim(...args);
  readonly renew: Contract['renew'] = (...args) => this.backend.renew(...args);
  readonly held: Contract['held'] = (...args) => this.backend.held(...args);
  readonly settle: Contract['settle'] = (...args) => this.backend.settle(...args);
  readonly nextDue: Contract['nextDue'] = (...args) => this.backend.nextDue(...args);
  readonly watch: Contract['watch'] = (...args) => this.backend.watch!(...args);
  readonly repair: Contract['repair'] = (...args) => this.backend.repair!(...args);
  readonly checkRights: Contract['checkRights'] = (...args) => this.backend.checkRights!(...args);
  readonly get: Contract['get'] = (...args) => this.backend.get(...args);
  readonly list: Contract['list'] = (...args) => this.backend.list(...args);
  readonly count: Contract['count'] = (...args) => this.backend.count(...args);
  readonly histogram: Contract['histogram'] = (...args) => this.backend.histogram(...args);
  readonly move: Contract['move'] = (...args) => this.backend.move(...args);
  readonly revive: Contract['revive'] = (...args) => this.backend.revive(...args);
  readonly removeMany: Contract['removeMany'] = (...args) => this.backend.removeMany(...args);
  readonly setPaused: Contract['setPaused'] = (...args) => this.backend.setPaused(...args);
  readonly indexTags: Contract['indexTags'] = (...args) => this.backend.indexTags!(...args);
  readonly extend: Contract['extend'] = (...args) => this.extension.extend(...args);
  readonly mark: Contract['mark'] = (...args) => this.extension.mark(...args);
  readonly take: Contract['take'] = (...args) => this.extension.take(...args);
  readonly swap: Contract['swap'] = (...args) => this.extension.swap(...args);
  readonly deaths: Contract['deaths'] = (...args) => this.extension.deaths(...args);

  private async amendAndRead<Stored extends BriefRecord>(
    amendments: readonly Amendment[],
    session: unknown,
    deadline: Deadline | undefined,
    read: (id: string, deadline?: Deadline, session?: unknown) => Promise<Stored | null>,
  ): Promise<AmendAnswer<Stored>[]> {
    const sent = this.supports.extendedJournals ? amendments : amendments.map(inOlderFormat);
    const applied = await this.extension.amend(sent, session, deadline);
    const answers: AmendAnswer<Stored>[] = amendments.map(() => APPLIED);
    const doubtful = [...amendments.entries()].filter(([index]) => !applied[index]);
    const reread = async ([index, amendment]: [number, Amendment]) => {
      answers[index] = toAmendAnswer(amendment, await read(amendment.id, deadline, session));
    };
    // A session allows only one request at a time.
    if (session) {
      for (const entry of doubtful) await reread(entry);
    } else {
      await mapInParallel(doubtful, reread);
    }
    return answers;
  }

  private get extension(): Extension {
    this.requireExtension('A stored record');
    return this.backend as Extension;
  }
}

export function toPutAnswer(result: PutResult): PutAnswer {
  if (result.action !== 'refuse') return result;
  const { instead, topic, format } = result;
  if (instead) return { action: 'beginElsewhere', instead };
  if (result.isUndoing) return { action: 'undoing' };
  if (FORMATS.includes(format)) return { action: 'topicConflict', topic };
  return { action: 'newerFormat', format };
}

/** A backend that does not know the formats of extended journals would never claim them. */
function inOlderFormat(amendment: Amendment): Amendment {
  const { set } = amendment;
  return { ...amendment, set: { ...set, format: withoutExtendedJournal(set.format) } };
}

/**
 * Works out from the stored record whether an amendment was written, after the backend returned
 * `false` for it.
 */
function toAmendAnswer<Stored extends BriefRecord>(
  { version, seen, set }: Amendment,
  stored: Stored | null,
): AmendAnswer<Stored> {
  if (stored?.version !== version || !set.summary) return { status: 'unknown', stored };
  const revision = stored.summary?.revision;
  if (revision === set.summary.revision) return APPLIED;
  // Revisions never repeat. So if the record still has the revision of `seen`, the amendment was
  // not written.
  const isUntouched = seen !== undefined && revision === seen?.revision;
  return { status: isUntouched ? 'conflict' : 'unknown', stored };
}
