import { messagesOf } from './messages.mjs';
import { KEYS } from './world.mjs';

const TAGS = ['tenant:a', 'tenant:b'];
const ID_PREFIXES = ['t0:', 't1:', 'm1', 'm'];

/** Gives most messages tags, and adds calls of `purge`. Some children get a tag of their own. */
export function addTenants(random, { world, events }) {
  world.keepHistory ||= random.chance(0.5);
  for (const { options } of messagesOf(events)) {
    const share = options.id === undefined ? 0.15 : 0.75;
    if (random.chance(share)) options.tags = random.oneOf([TAGS[0]], [TAGS[1]], TAGS);
  }
  for (let left = random.between(1, 3); left > 0; left--) {
    const tag = random.oneOf(...TAGS);
    const selections = [{ tag }, { tag }, { idPrefix: random.oneOf(...ID_PREFIXES) }];
    if (world.uses.keys) selections.push({ key: random.oneOf(...KEYS) });
    events.splice(random.between(1, events.length), 0, {
      after: random.oneOf(0, 3, 8, 50, 400, 1_000, 7_000),
      kind: 'purge',
      process: random.between(0, 11),
      selection: random.oneOf(...selections),
    });
  }
}
