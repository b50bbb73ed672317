/**
 * Gives a smaller scenario for which `stillFails` holds. It keeps each simplification that works,
 * and stops when none does.
 */
export async function shrink(scenario, stillFails) {
  let smallest = scenario;
  let position = 0;
  let hasShrunk = false;
  for (;;) {
    const candidate = simplificationsOf(smallest)[position];
    if (!candidate && !hasShrunk) return smallest;
    if (!candidate) {
      position = 0;
      hasShrunk = false;
    } else if (await stillFails(candidate())) {
      smallest = candidate();
      hasShrunk = true;
    } else {
      position++;
    }
  }
}

/** Lists functions that each give a copy of the scenario with one thing less. */
function simplificationsOf(scenario) {
  const simplifications = [];
  const add = (path, edit) =>
    simplifications.push(() => {
      const copy = structuredClone(scenario);
      edit(path.reduce((value, name) => value[name], copy));
      return copy;
    });
  const dropEach = (path, list) => {
    for (const index of [...list.keys()].reverse()) add(path, (copy) => copy.splice(index, 1));
  };

  function simplifyMessages(path, messages) {
    if (messages.length > 1) dropEach(path, messages);
    messages.forEach(({ payload, options }, index) => {
      const own = [...path, index];
      for (const name of options.every ? [] : Object.keys(options)) {
        if (['id', 'topic', 'timeZone'].includes(name)) continue;
        add(own, (copy) => delete copy.options[name]);
      }
      if (payload.takes > 0) add(own, (copy) => Object.assign(copy.payload, { takes: 0 }));
      dropEach([...own, 'payload', 'script'], payload.script);
      dropEach([...own, 'payload', 'plan'], payload.plan ?? []);
      payload.plan?.forEach((part, place) =>
        simplifyPart([...own, 'payload', 'plan', place], part),
      );
    });
  }

  function simplifyPart(path, part) {
    simplifyMessages([...path, 'children'], part.children ?? []);
    for (const name of ['retry', 'timeout', 'ignoresSignal', 'undo']) {
      if (part[name]) add(path, (copy) => delete copy[name]);
    }
    if (part.takes > 0) add(path, (copy) => Object.assign(copy, { takes: 0 }));
    dropEach([...path, 'script'], part.script ?? []);
    for (const name of ['step', 'undo']) if (part[name]) simplifyPart([...path, name], part[name]);
    for (const name of ['racers', 'branches']) {
      part[name]?.forEach((inner, index) => simplifyPart([...path, name, index], inner));
    }
  }

  const { world, events } = scenario;
  dropEach(['events'], events);
  if (world.replicas > 1) add(['world'], (copy) => copy.replicas--);
  for (const name of ['hasClient', 'keepHistory', 'keepDead']) {
    if (world[name]) add(['world'], (copy) => delete copy[name]);
  }
  world.topics.forEach(({ options }, index) => {
    for (const name of ['perTopic', 'transactional', 'concurrency', 'expiresAfter', 'onDead']) {
      if (options[name]) add(['world', 'topics', index], (copy) => delete copy.options[name]);
    }
  });
  events.forEach(({ messages = [] }, index) =>
    simplifyMessages(['events', index, 'messages'], messages),
  );
  return simplifications;
}
