// Pitstop itself stores two kinds of messages: the copies for subscribers, and `onDead` messages.
// The model knows each message by the name in its payload, and these would have their source's name
// or none. So each gets a name of its own on its way to the store: `m4@t0~0` is the first copy of
// `m4` for the subscriber `t0`, and `m4!0` is the `onDead` message of the first death of `m4`.

const isCopy = ({ id }) => id.startsWith('pitstop:copy:');
const isOnDead = ({ id }) => id.startsWith('pitstop:on-dead:');

/** Gives the name of the drawn message or child from which this name stems. */
export function drawnNameOf(name) {
  return name.replaceAll(/[@!][^.]*/g, '');
}

/** Names the copies and the `onDead` messages, and adds them to the model. */
export class DerivedMessages {
  #byId = new Map();

  constructor(simulation) {
    this.simulation = simulation;
  }

  /** Gives the arguments of a `put` with these messages renamed. */
  rename([writes, ...rest]) {
    const isInTransaction = rest[1] !== undefined;
    const renamed = writes.map((write) => {
      const { record } = write;
      if (!isCopy(record) && !isOnDead(record)) return write;
      const message = this.#byId.get(record.id) ?? this.#add(record);
      this.#byId.set(record.id, message);
      // Without a transaction, a copy is stored again if the ack of its original has failed.
      message.isStoredAgain ||= message.wasStored && !isInTransaction;
      return { ...write, record: { ...record, payload: message.payload } };
    });
    return [renamed, ...rest];
  }

  #add(record) {
    return isCopy(record) ? this.#addCopy(record) : this.#addOnDead(record);
  }

  #addCopy({ id, topic, payload, dueAt }) {
    const { model, fleet } = this.simulation;
    const source = model.messages.get(payload.name);
    const name = `${source.name}@${topic.split('/')[1]}~${source.copies.length}`;
    // The names of the children in its plan begin with its own.
    const text = JSON.stringify(payload).replaceAll(`"name":"${source.name}`, `"name":"${name}`);
    const { key, priority, retry, window, expiresAfter } = source.options;
    const options = { id, topic, priority, retry, window, expiresAfter };
    if (!fleet.topics[topic].steps) options.key = key;
    const copy = model.addDerived({ payload: JSON.parse(text), options }, source, dueAt);
    source.copies.push(copy);
    return copy;
  }

  #addOnDead({ id, topic, payload: { message, ...death }, dueAt }) {
    const { model } = this.simulation;
    const source = model.messages.get(message.name);
    const name = `${source.name}!${source.onDeadMessages.length}`;
    const payload = { name, takes: 0, script: [], death };
    const added = model.addDerived({ payload, options: { id, topic } }, source, dueAt);
    source.onDeadMessages.push(added);
    return added;
  }
}
