import { storageConformance, type ConformanceRunner } from '../../src/testing/conformance/index.js';
import { backends } from '../support/backends.js';
import { servers } from '../support/servers.js';

/** The capabilities that each backend lacks, on the kind of server that this run uses. */
const UNSUPPORTED: Record<string, ConformanceRunner['unsupported']> = {
  memory: ['transactions'],
  sqlite: ['swapMany', 'watch', 'transactions'],
  postgres: servers.shape === 'pgbouncer' ? ['watch'] : [],
  mongo: servers.shape === 'standalone' ? ['watch', 'transactions'] : [],
};

for (const backend of backends) {
  backend.describe(backend.name, () => {
    storageConformance(backend.create, { describe, it, unsupported: UNSUPPORTED[backend.name] });
  });
}
