import { startPgBouncer, startPostgresServer } from '../servers/postgres.mjs';
import { describeIf, servers } from './servers.js';

export type PostgresServer = Awaited<ReturnType<typeof startPostgres>>;

export const describePgBouncer = describeIf(servers.pgbouncer);
/** For what no pooler in transaction mode passes on. */
export const itDirect = servers.shape === 'pgbouncer' ? it.skip : it;

/** A server of the test's own. Its `uri` goes through PgBouncer if the run is to. */
export async function startPostgres() {
  const server = await startPostgresServer(servers.postgres);
  const pooler = servers.shape === 'pgbouncer' ? await pooled(server.uri) : undefined;
  return {
    ...server,
    uri: pooler?.uri ?? server.uri,
    dispose: () => Promise.all([pooler?.dispose(), server.dispose()]),
  };
}

export function pooled(uri: string, options = {}) {
  return startPgBouncer(servers.pgbouncer.path, uri, { mode: 'transaction', ...options });
}
