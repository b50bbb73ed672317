import { setTimeout as sleep } from 'node:timers/promises';
import { from } from '../harness/network.mjs';
import { midHandler, takenOver } from './workers.mjs';

const LAG = 1_200;

export const NETWORK_FAULTS = {
  /** The worker goes on running, and what it sent meanwhile arrives after another has taken over. */
  async 'cut-worker'(stage, during) {
    const { worker, id } = await midHandler(stage);
    await during(worker.name, () =>
      stage.server.network.cut(from(worker.name), () => takenOver(stage, id)),
    );
  },

  /** A firewall forgets a worker's pool. New connections work, and so does MongoDB's monitoring. */
  async silence(stage, during) {
    const { server, plan } = stage;
    const { worker } = await midHandler(stage);
    const inPool = (link) => plan.backend === 'postgres' || link.opening.includes('lsid');
    await during(worker.name, async () => {
      const silenced = server.network.silence((link) => from(worker.name)(link) && inPool(link));
      // The others could hide a worker that never comes back.
      await sleep(plan.lockTime);
      await stage.fleet.nextRun((run) => run.worker === worker);
      return { 'connections silenced': silenced };
    });
  },

  /** Clients still reach it, so it takes writes that it must later roll back. */
  async 'cut-primary'({ server }, during) {
    const primary = await server.primary();
    const others = server.members.filter((member) => member !== primary);
    const rollbacks = async () => (await primary.command({ replSetGetRBID: 1 })).rbid;
    const before = await rollbacks();
    // With test commands on, a member's handshake has its own port.
    const isOf = (member) => (link) => from(`:${member.port}`)(link);
    const between = (link) =>
      link.to === primary.port ? others.some((other) => isOf(other)(link)) : isOf(primary)(link);

    await during(undefined, async () => {
      await server.network.cut(between, async () => {
        await server.primary(others);
        await server.writable();
      });
      await server.primary();
      await server.writable();
      return { rollbacks: (await rollbacks()) - before };
    });
  },

  /** Both secondaries get the primary's writes late, and so each majority write is slow. */
  async lag({ server }, during) {
    await during(undefined, async () => {
      for (let pulse = 0; pulse < 3; pulse++) {
        await server.network.cut(from('OplogFetcher'), () => sleep(LAG));
        await sleep(20);
      }
      await server.writable();
    });
  },
};
