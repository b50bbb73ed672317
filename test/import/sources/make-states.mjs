// Has each library bring jobs into the states of `states.mjs`. The worker is then killed, or first
// stopped. The fixture holds the documents that it left, and which jobs a new worker then ran.
//   node test/import/sources/make-states.mjs && npx prettier --write test/import
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startMongoServer } from '../../servers/mongo.mjs';
import { findProgram } from '../../servers/programs.mjs';
import { LIBRARIES, readJobs, writeFixture } from './libraries.mjs';

async function runWorker(...args) {
  const worker = fork(new URL('state-worker.mjs', import.meta.url), args);
  try {
    const [result] = await once(worker, 'message', { signal: AbortSignal.timeout(60_000) });
    return result;
  } finally {
    if (worker.kill('SIGKILL')) await once(worker, 'exit');
  }
}

const server = await startMongoServer((await findProgram('mongod')).path, {});
try {
  for (const library of LIBRARIES) {
    const fixture = {};
    for (const ending of ['killed', 'stopped']) {
      const address = `${server.uri}${library}-${ending}`;
      await runWorker(library, address, ending);
      const jobs = await readJobs(address);
      const endedAt = new Date();
      const ranAfterRestart = await runWorker(library, address, 'restart');
      fixture[ending] = { endedAt, jobs, ranAfterRestart };
    }
    writeFixture(`${library}-states`, fixture);
  }
} finally {
  await server.dispose();
}
