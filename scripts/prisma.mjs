// Generates the Prisma client that the tests and the docs' examples use, into node_modules.
import { execFile } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { ROOT } from './node.mjs';

const SCHEMA = 'test/orms/schema.prisma';
const STAMP = join(ROOT, 'node_modules/.prisma/generated-from');

export async function generatePrismaClient() {
  const read = (path) => readFileSync(join(ROOT, path), 'utf8');
  const source = JSON.parse(read('node_modules/prisma/package.json')).version + read(SCHEMA);
  if (existsSync(STAMP) && readFileSync(STAMP, 'utf8') === source) return;
  const command = [
    'node_modules/prisma/build/index.js',
    'generate',
    '--no-hints',
    '--schema',
    SCHEMA,
  ];
  const env = {
    ...process.env,
    // Generating runs no engine, but Prisma downloads one unless this names an existing program.
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    // This turns off the check for updates.
    CHECKPOINT_DISABLE: '1',
  };
  await promisify(execFile)(process.execPath, command, { cwd: ROOT, env });
  writeFileSync(STAMP, source);
}
