import { readFileSync } from 'node:fs';
import { availableParallelism, cpus, totalmem, type } from 'node:os';
import { join } from 'node:path';
import { ROOT } from '../harness/build.mjs';

const PACKAGES = {
  pitstop: ['node_modules/@nestjs/core', 'node_modules/mongoose', 'node_modules/mongodb'],
  floor: ['node_modules/mongodb'],
  agenda: ['bench/node_modules/agenda'],
  'mongo-jobs': ['bench/node_modules/@clipboard-health/mongo-jobs'],
  bullmq: ['bench/node_modules/bullmq'],
  dbos: ['bench/node_modules/@dbos-inc/dbos-sdk'],
  'graphile-worker': ['bench/node_modules/graphile-worker'],
};

export function machine() {
  const memory = `${Math.round(totalmem() / 2 ** 30)} GiB`;
  return `${availableParallelism()} cores (${cpus()[0]?.model.trim()}), ${memory}, ${type()}`;
}

export function versions(adapter) {
  const packages = PACKAGES[adapter].map((folder) => {
    const { name, version } = JSON.parse(readFileSync(join(ROOT, folder, 'package.json'), 'utf8'));
    return `${name} ${version}`;
  });
  return [`Node ${process.versions.node}`, ...packages];
}
