// Works out from a journal where each step stands. An entry may be in a journal twice, because a
// write whose response was lost is sent again, so applying an entry twice must change nothing.
import type { Entry, FailureEntry, StepEntry, TryEntry } from './journal.js';

/** The tries of a step, or of its undo, since it was last forgotten. */
export interface Tries {
  /** How many tries have failed and were followed by a retry delay. */
  used: number;
  /** When the next try is due, if the latest was followed by a retry delay. */
  retryAt?: number;
  /** The error of the latest try that was followed by a retry delay. */
  error?: string;
  failure?: FailureEntry;
  /** Whether the message has died of `failure`, so that `retryDead` must forget it. */
  causedDeath?: boolean;
}

export interface StepState {
  name: string;
  result?: StepEntry;
  tries: Tries;
  /** The step's latest failure, even if that has been forgotten. */
  lastFailure?: FailureEntry;
  hasUndo: boolean;
  /** Whether the step has an undo, and its last try crashed or timed out. */
  isEffectUnknown: boolean;
  undoTries: Tries;
  isUndone: boolean;
}

type Journaled = { journal?: readonly Entry[] };

/** Returns the state of each step by name. The finished steps are in the order of their results. */
export function stepStatesOf({ journal }: Journaled): ReadonlyMap<string, StepState> {
  const reader = new JournalReader();
  // The journal of a damaged record may be anything, and that record must still be displayed.
  const entries: readonly (Entry | null)[] = Array.isArray(journal) ? journal : [];
  for (const entry of entries) if (entry) reader.read(entry);
  return reader.states;
}

/** Returns the finished steps whose undo has neither finished nor failed for good, latest first. */
export function stepsLeftToUndo(record: Journaled): StepState[] {
  return [...stepStatesOf(record).values()]
    .filter(({ result, isUndone, undoTries }) => result && !isUndone && !undoTries.failure)
    .reverse();
}

/** Returns the names of the steps whose next try, or that of their undo, is due after `now`. */
export function delayedStepsOf(record: Journaled, now: number): string[] {
  return [...stepStatesOf(record).values()]
    .filter(({ tries, undoTries }) => (undoTries.retryAt ?? tries.retryAt ?? 0) > now)
    .map(({ name }) => name);
}

export function afterTry({ error }: Tries, entry: TryEntry): Tries {
  const used = entry.isSnooze ? entry.attempt - 1 : entry.attempt;
  return { used, retryAt: entry.retryAt, error: entry.error ?? error };
}

export const NO_TRIES: Tries = Object.freeze({ used: 0 });

class JournalReader {
  readonly states = new Map<string, StepState>();
  /** The field that entries about tries apply to. It changes when the undos begin. */
  private field: 'tries' | 'undoTries' = 'tries';

  read(entry: Entry): void {
    switch (entry.kind) {
      case 'step':
        return this.readResult(entry);
      case 'begin': {
        const state = this.stateOf(entry);
        state.hasUndo = true;
        // A `begin` is also written for a finished step to which a deploy has added an undo.
        state.isEffectUnknown = !state.result;
        return;
      }
      case 'try':
        return this.endTry(entry, afterTry(this.stateOf(entry)[this.field], entry));
      case 'failure':
        if (this.field === 'tries') this.stateOf(entry).lastFailure = entry;
        return this.endTry(entry, { used: entry.attempt, failure: entry });
      case 'cut':
        return this.update(entry, { retryAt: undefined });
      case 'death':
        return this.update(entry, { causedDeath: true });
      case 'forget':
        this.stateOf(entry)[this.field] = NO_TRIES;
        return;
      case 'cancel':
        // Cancelling a dead message runs its failed undos again, as `retryDead` does.
        for (const state of this.states.values()) {
          if (state.undoTries.causedDeath) state.undoTries = NO_TRIES;
        }
        return;
      case 'undoing':
        this.field = 'undoTries';
        for (const state of this.states.values()) state.tries = NO_TRIES;
        return;
      case 'undo':
        Object.assign(this.stateOf(entry), { isUndone: true, undoTries: NO_TRIES });
        return;
      default:
        return;
    }
  }

  private readResult(result: StepEntry): void {
    const state = this.stateOf(result);
    if (state.result) return;
    // Inserting the state again moves it behind the steps that finished earlier.
    this.states.delete(state.name);
    this.states.set(state.name, { ...state, result, tries: NO_TRIES, isEffectUnknown: false });
  }

  private endTry(entry: TryEntry | FailureEntry, tries: Tries): void {
    const state = this.stateOf(entry);
    if (this.field === 'tries' && state.result) return;
    state[this.field] = tries;
    if (!state.result) state.isEffectUnknown = state.hasUndo && entry.timedOut === true;
  }

  /** Changes the tries of a step. A `cut` may name a wait, which has no state here. */
  private update({ name }: Entry, changes: Partial<Tries>): void {
    const state = this.states.get(name);
    if (state) state[this.field] = { ...state[this.field], ...changes };
  }

  private stateOf({ name }: Entry): StepState {
    const state = this.states.get(name) ?? {
      name,
      tries: NO_TRIES,
      hasUndo: false,
      isEffectUnknown: false,
      undoTries: NO_TRIES,
      isUndone: false,
    };
    this.states.set(name, state);
    return state;
  }
}
