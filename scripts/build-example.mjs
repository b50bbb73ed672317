// Installs and compiles what `npm start` needs, and no more.
import { node } from './node.mjs';
import { provideSqlite } from './sqlite.mjs';

const installed = node('scripts/install.mjs');

async function compile() {
  await installed;
  await node('scripts/build.mjs', '--to-run');
  await node('node_modules/typescript/bin/tsc', '-p', 'examples/tsconfig.build.json', '--noCheck');
}

await Promise.all([compile(), process.env.MONGODB_URI || provideSqlite({ installed })]);
