// Installs and compiles what `npm start` needs, and no more.
import { node } from './node.mjs';

async function compile() {
  await node('scripts/build.mjs', '--to-run');
  await node('node_modules/typescript/bin/tsc', '-p', 'examples/tsconfig.build.json', '--noCheck');
}

await node('scripts/install.mjs');
await Promise.all([compile(), process.env.MONGODB_URI || node('scripts/sqlite.mjs')]);
