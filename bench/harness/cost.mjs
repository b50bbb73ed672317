import { callAll } from './deliveries.mjs';

export const costFigures = (work) => ({
  serverCpu: `${work} (server CPU, µs a message)`,
  nodeCpu: `${work} (Node CPU, µs a message)`,
});

/** Starts counting. The result gives what each of so many messages has cost since. */
export async function meter(children, database) {
  const read = async () => ({
    requests: await database.requests?.(),
    nodeCpu: (await callAll(children, 'cpu')).reduce((sum, each) => sum + each),
    serverCpu: database.cpu?.(),
    routerCpu: database.routerCpu?.(),
  });
  const before = await read();
  return async (count) =>
    Object.fromEntries(
      Object.entries(await read())
        .filter(([, value]) => value !== undefined)
        .map(([name, value]) => [name, (value - before[name]) / count]),
    );
}
