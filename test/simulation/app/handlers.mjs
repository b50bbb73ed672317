// The handlers of the simulated app. Each does what its payload says, and tells the model.
import { PlanCall } from './plans.mjs';
import { HANDLER_TIMEOUT } from './process.mjs';

const SNOOZE = 2_000;
const HOLD = 30_000;

export function handlerFor(simulation, process, topic) {
  const { model, scheduler } = simulation;
  const { SnoozeError, UnrecoverableError } = simulation.library;
  const options = process.topics[topic];

  /** Takes so long, unless the signal aborts first. */
  function work(duration, signal) {
    if (duration === 0) return undefined;
    signal.throwIfAborted();
    return new Promise((resolve, reject) => {
      scheduler.after(duration, process, resolve);
      signal.addEventListener('abort', () => reject(signal.reason));
    });
  }

  /** Does the next thing in the script of a message. */
  async function act({ name, script }, { signal, deliveryKey }) {
    const action = script[model.countCall(`${name} ${deliveryKey}`)];
    if (action === 'fail') throw new Error('It failed.');
    if (action === 'die') throw new UnrecoverableError('It gave up.');
    if (action === 'snooze') throw new SnoozeError(SNOOZE);
    if (action === 'snoozeUntil') {
      throw new SnoozeError({ until: new Date(simulation.now + SNOOZE) });
    }
    if (action === 'hang') await work(2 * HANDLER_TIMEOUT, signal);
    if (action === 'hold') throw new SnoozeError(HOLD, { holds: 'topic' });
    if (action === 'kill') {
      process.crash();
      await new Promise(() => {});
    }
  }

  /** A snooze holds its topic, unless the delivery has been aborted. */
  function noteHold(error, { signal }) {
    if (error?.holds && !signal.aborted) model.addHold(topic, HOLD);
  }

  async function tracked(items, handle) {
    const run = simulation.startRun(process, topic, items);
    try {
      return await handle(run);
    } catch (error) {
      noteHold(error, items[0].context);
      if (error instanceof SnoozeError && !options.steps)
        run.snoozedUntil = simulation.now + SNOOZE;
      throw error;
    } finally {
      // A step may outlast its handler, so `PlanCall` ends the runs that have steps.
      if (!options.steps) model.endRun(run);
    }
  }

  async function handleBatch(items, run) {
    const { signal, key } = items[0].context;
    await work(Math.max(...items.map(({ message }) => message.takes)), signal);
    const succeeded = [];
    const nacked = new Map();
    for (const item of items) {
      try {
        await act(item.message, item.context);
        succeeded.push(item);
      } catch (error) {
        if (key !== undefined || signal.aborted) throw error;
        nacked.set(item, error);
        item.nack(error);
      }
    }
    for (const [{ context }, error] of nacked) noteHold(error, context);
    model.succeeded(run, succeeded);
  }

  async function handleOne(message, context, run) {
    if (message.reportsProgress) context.progress(message.name).catch(() => {});
    await work(message.takes, context.signal);
    await act(message, context);
    model.succeeded(run, [{ message, context }]);
    return message.name;
  }

  if (options.size) return (items) => tracked(items, (run) => handleBatch(items, run));
  return (message, context) =>
    tracked([{ message, context }], (run) => {
      const finish = () => handleOne(message, context, run);
      return options.steps ? new PlanCall(simulation, run, { work, act }).follow(finish) : finish();
    });
}
