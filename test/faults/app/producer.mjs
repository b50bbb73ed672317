import { setTimeout as sleep } from 'node:timers/promises';
import { seeded } from '../random.mjs';
import { connectionWith, log, settings } from './member.mjs';
import { changeLimits, HAS_OVERRIDES, meteredStories } from './metered.mjs';
import { createApp, library } from './nest.mjs';
import { drawStory, limitedStories, longStory, PLAIN_STORY } from './stories.mjs';
import { tellFlow } from './flows.mjs';
import { clearDeadSagas, HAS_SAGAS, tellSaga } from './sagas.mjs';
import { HAS_RESULTS, tellExport } from './exports.mjs';
import { HAS_SUBSCRIBERS, orderHandler, tellOrders } from './orders.mjs';
import { HAS_PURGE, tellTenant } from './tenants.mjs';

const TICK = 100;
const TICKS_PER_LONG_STORY = 8;
const TICKS_PER_BURST = 10;
const TICKS_PER_LIMITED = 40;
const TICKS_PER_FLOW = 5;
const TICKS_PER_SAGA = 20;
const TICKS_PER_KEY_OF_ORDERS = 20;
const TICKS_PER_EXPORT = 10;
const TICKS_PER_TENANT = 20;
/** Bounds the backlog that an outage or a slow machine builds up. */
const MAX_OPEN_STORIES = 1_000;
const MAX_LATENESS = 2_000;

const { name, seed, plan, temporary } = settings;
/** A temporary producer comes and goes with one fault, so it owes none of the plan's messages. */
const share = temporary ? 0 : plan.messages / plan.producers;
const handlers = HAS_SUBSCRIBERS ? [orderHandler('audit')] : [];
const connection = connectionWith({ lockTime: plan.lockTime, retry: { attempts: Infinity } });
const app = await (await createApp(connection, handlers)).init();
const pitstop = app.get(library.PitstopService);

const open = new Set();
let stored = 0;
let calls = 0;
let stopping = false;
let behind = false;
let isLimitedBehind = false;
process.on('message', () => (stopping = true));
process.send({ type: 'ready' });

const watching = watchLateness();
if (HAS_OVERRIDES && !temporary) track(changeLimits(pitstop, surely, () => stopping));
await produce();
await Promise.all([watching, ...open]);
await reportLeftovers(`${name}:`, () => true);
const isOwnId = (id) => id.startsWith(`${name}:`);
await reportLeftovers('pitstop:child:', ({ of }) => isOwnId(of));
await reportLeftovers('pitstop:copy:', ({ id }) => isOwnId(id));
await reportLeftovers('pitstop:on-dead:', ({ id }) => isOwnId(id));
await reportHistory();
await app.close();
process.exit();

/** Until it is told to stop, and has stored its share. */
async function produce() {
  const random = seeded(`${seed}:${name}`);
  const perTick = ((plan.rate / plan.producers) * TICK) / 1_000;
  let drawn = 0;
  for (let tick = 0; !stopping || stored < share; tick++) {
    await sleep(TICK);
    if (open.size > MAX_OPEN_STORIES) continue;
    if (plan.faults.length > 0 && tick % TICKS_PER_LONG_STORY === 0) {
      begin(`${name}:long-${tick}`, longStory(plan.lockTime));
    }
    for (let count = 0; count < perTick && !behind; count++) {
      begin(`${name}:${drawn++}`, drawStory(random));
    }
    const limited = tick % TICKS_PER_LIMITED === 0 && !behind && !isLimitedBehind;
    for (const story of limited ? limitedStories(random) : []) begin(`${name}:${drawn++}`, story);
    const metered = tick % TICKS_PER_LIMITED === TICKS_PER_LIMITED / 2 && !behind && HAS_OVERRIDES;
    for (const story of metered ? meteredStories(random) : []) begin(`${name}:${drawn++}`, story);
    if (tick % TICKS_PER_FLOW === 0 && !behind) {
      track(tellFlow(pitstop, `${name}:flow-${tick}`, random, surely));
    }
    if (tick % TICKS_PER_SAGA === 0 && !behind && HAS_SAGAS) {
      track(tellSaga(pitstop, `${name}:saga-${tick}`, random, surely));
    }
    if (tick % TICKS_PER_KEY_OF_ORDERS === 5 && !behind && HAS_SUBSCRIBERS) {
      track(tellOrders(pitstop, `${name}:order-${tick}`, surely));
    }
    if (tick % TICKS_PER_EXPORT === 3 && !behind && HAS_RESULTS) {
      track(tellExport(pitstop, `${name}:export-${tick}`, random, surely));
    }
    if (tick % TICKS_PER_TENANT === 12 && !behind && HAS_PURGE) {
      track(tellTenant(pitstop, `${name}:tenant-${tick}`, random, surely));
    }
    const burst = tick % TICKS_PER_BURST === 0 && !behind ? plan.burst : 0;
    for (let count = 0; count < burst; count++) begin(`${name}:${drawn++}`, PLAIN_STORY);
  }
}

/** Stores are cheaper than deliveries, and would leave a small machine no time for those. */
async function watchLateness() {
  while (!stopping || stored < share) {
    behind = (await isLate('quick')) ?? behind;
    // Each start under a limit takes several requests, so on a slow database that topic falls
    // behind by itself.
    isLimitedBehind = (await isLate('limited')) ?? isLimitedBehind;
    await sleep(500);
  }
}

/** Gives nothing if the database did not answer. */
async function isLate(topic) {
  const page = await pitstop.list({ topic, limit: 1 }).catch(unsure);
  return page && Date.now() - (page.items[0]?.nextAttemptAt ?? Infinity) > MAX_LATENESS;
}

function begin(id, story) {
  track(tell(id, story));
}

function track(telling) {
  const told = telling.then(() => open.delete(told));
  open.add(told);
}

/** A call that rejects may still be applied, at any time, so nothing may follow it. */
async function tell(id, { topic, steps }) {
  for (const [revision, step] of steps.entries()) {
    if (step.after > 0) await sleep(step.after);
    const confirmed = await (step.remove ? remove(id) : store({ id, revision, topic }, step));
    if (!confirmed) return;
    if (revision === 0) stored++;
  }
}

async function store({ id, revision, topic }, { dueIn, message, every, occurrences, options }) {
  const [began, call] = [Date.now(), calls++];
  const dueAt = began + dueIn;
  const end = every && dueAt + every * occurrences;
  const timing = every ? { start: dueAt, every, end, missed: 'all' } : { at: dueAt };
  const send = () =>
    pitstop.store({ id, revision, ...message }, { topic, ...timing, ...options }).catch(unsure);
  let result = await send();
  // If the try that rejected left a mark, it must have left its message too.
  while (options?.oncePer && !result) result = await sleep(500).then(send);
  const confirmed = result !== undefined;
  // A schedule that is over by the time it is stored only ends what was there.
  if (result?.dueAt === null) log('remove', { id, began, confirmed });
  else
    log('store', {
      id,
      revision,
      topic,
      key: options?.key,
      call,
      // A cap may bring it forward.
      dueAt: options?.maxWait ? (result?.dueAt.getTime() ?? 0) : dueAt,
      every,
      end,
      began,
      confirmed,
    });
  if (options?.oncePer && (await sleep(dueIn).then(send))?.kept === false) {
    throw new Error(`${id} was stored twice within its oncePer.`);
  }
  return confirmed;
}

async function remove(id) {
  const began = Date.now();
  const confirmed = (await pitstop.remove(id).catch(unsure)) !== undefined;
  log('remove', { id, began, confirmed });
  return confirmed;
}

function unsure(error) {
  if (error.code !== 'PITSTOP_STORAGE') throw error;
}

/** Repeats a call until the database answers it. */
async function surely(call) {
  let result;
  while ((result = await call().catch(unsure)) === undefined) await sleep(500);
  return result;
}

/** Waits for its messages to be gone, for as long as the first of them keep changing. */
async function reportLeftovers(idPrefix, isOwn) {
  // On MongoDB, the lease under which copies are stored lasts over half a minute.
  const patience = 50_000;
  let left = [];
  let [seen, changedAt] = ['', Date.now()];
  while (Date.now() - changedAt < patience) {
    await clearDeadSagas(pitstop, `${name}:saga-`, surely);
    const page = await pitstop.list({ idPrefix, limit: 200 }).catch(unsure);
    left = page?.items.filter(({ message }) => isOwn(message)) ?? left;
    if (page && left.length === 0) return;
    const now = left.map(({ id, dueAt }) => `${id} ${dueAt.getTime()}`).join();
    if (now !== seen) [seen, changedAt] = [now, Date.now()];
    await sleep(250);
  }
  log(
    'left',
    left.map(({ id, state }) => ({ id, state })),
  );
}

/** Logs the acks that history has of this producer's messages, for the checker to compare. */
async function reportHistory() {
  const query = { idPrefix: `${name}:`, outcome: 'acked', limit: 1_000 };
  for (let cursor; cursor !== null;) {
    const page = await pitstop.history({ ...query, cursor }).catch(unsure);
    if (!page) continue;
    const rows = page.items.filter(({ message }) => 'revision' in message);
    log(
      'row',
      rows.map(({ id, message: { revision }, dueAt }) => ({
        id,
        revision,
        dueAt: dueAt.getTime(),
      })),
    );
    ({ cursor } = page);
  }
}
