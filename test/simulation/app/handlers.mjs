// The handlers of the simulated app. Each does what its payload says, and tells the model.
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
    // A handler with steps is never resumed once its lease is lost, so its run ends with the abort.
    if (options.steps) items[0].context.signal.addEventListener('abort', () => model.endRun(run));
    try {
      return await handle(run);
    } catch (error) {
      noteHold(error, items[0].context);
      throw error;
    } finally {
      model.endRun(run);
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

  async function followPlan({ name, plan = [] }, context, run) {
    for (const [index, part] of plan.entries()) {
      const partName = `${name}#${index}`;
      if (part.kind === 'step') {
        await context.step(partName, async ({ deliveryKey }) => {
          model.stepStarted(partName, context.deliveryKey);
          await work(part.takes, context.signal);
          if (part.fails && model.countCall(deliveryKey) === 0) throw new Error('It failed.');
        });
        model.stepRecorded(partName, context.deliveryKey);
        continue;
      }
      // A wait that is not over never settles, and so would leave the run open.
      model.endRun(run);
      if (part.kind === 'sleep') await context.sleep(partName, part.lasts);
      if (part.kind === 'waitFor') {
        await context.waitFor(partName, { notices: ['notice'], timeout: part.lasts });
      }
      if (part.kind === 'children') {
        model.addChildren(name, part.children);
        const entries = part.children.map((child) => ({
          message: child.payload,
          ...child.options,
        }));
        model.heardOf(part.children, await context.children(partName, entries));
      }
      model.resumeRun(run);
    }
  }

  if (options.size) return (items) => tracked(items, (run) => handleBatch(items, run));
  return (message, context) =>
    tracked([{ message, context }], async (run) => {
      await followPlan(message, context, run);
      await work(message.takes, context.signal);
      await act(message, context);
      model.succeeded(run, [{ message, context }]);
      return message.name;
    });
}
