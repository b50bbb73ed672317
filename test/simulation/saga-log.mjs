/** What one stored version of a message has done in its steps, and what its journal has said. */
class Saga {
  /** By name, each step that a call has reached, with its `tries` and those of its undo. */
  steps = new Map();
  /** By the name of a catch or a race, the index of the branch that has started. */
  branches = new Map();
  /** The names of the catches whose failures Pitstop may have forgotten, as documented. */
  mayHaveForgotten = new Set();
  /** By the name of a wait, the children that it has drawn. */
  children = new Map();
  /** The record as it was after the latest write to its journal. */
  record;
  cancelledAt = Infinity;
  undoingAt = Infinity;
  /** When a worker last settled the message. */
  settledAt = -Infinity;
  /** When a storage call last met the message while it had undos pending. */
  metUndoingAt = -Infinity;

  constructor(message) {
    this.message = message;
  }

  get isEnding() {
    return Math.min(this.cancelledAt, this.undoingAt) < Infinity;
  }

  get journal() {
    return this.record?.journal ?? [];
  }

  stepOf(name, part) {
    if (!this.steps.has(name)) this.steps.set(name, { name, part, tries: [], undos: [] });
    return this.steps.get(name);
  }

  /** Whether the journal has an entry of this kind and name. */
  has(kind, name) {
    return this.journal.some((entry) => entry.kind === kind && entry.name === name);
  }
}

/** Keeps a `Saga` for each version of a message that has been called or has a journal. */
export class SagaLog {
  #byVersion = new Map();
  #endingById = new Map();

  constructor(simulation) {
    this.simulation = simulation;
  }

  /** Gives the saga of the delivery with this key, which begins with the version. */
  of(name, deliveryKey) {
    return this.#open(name, deliveryKey.slice(0, deliveryKey.lastIndexOf(':')));
  }

  find(version) {
    return this.#byVersion.get(version);
  }

  /** Gives the latest saga of this id that was cancelled or began its undos. */
  findEnding(id) {
    return this.#endingById.get(id);
  }

  /** Notes a record whose journal may have changed, and gives its saga. */
  observe(record) {
    const { now } = this.simulation;
    const saga = this.#open(record.payload.name, record.version);
    saga.record = record;
    if (saga.has('cancel', '')) saga.cancelledAt = Math.min(saga.cancelledAt, now);
    if (saga.has('undoing', '')) saga.undoingAt = Math.min(saga.undoingAt, now);
    if (saga.isEnding) this.#endingById.set(record.id, saga);
    return saga;
  }

  #open(name, version) {
    if (!this.#byVersion.has(version)) {
      const message = this.simulation.model.messages.get(name);
      message.sagas.push(new Saga(message));
      this.#byVersion.set(version, message.sagas.at(-1));
    }
    return this.#byVersion.get(version);
  }
}
