// A new user's first minutes: `nest new`, the README's install lines, and its sample.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { cp, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { before, describe, it } from 'node:test';
import { npmInstall, readme, run, serve } from './workspace.mjs';

const SAMPLE_URI = 'mongodb://127.0.0.1/app';
const LINTERS = /eslint|prettier/;

export function describeStockApp(work, given) {
  describe('in a stock Nest 11 app', { concurrency: 1 }, () => {
    const app = join(work, 'stock');
    const edit = async (file, change) =>
      writeFile(join(app, file), change(await readFile(join(app, file), 'utf8')));

    before(async () => {
      const nestNew = ['new', 'stock', '--strict', '--skip-git', '--skip-install', '-p', 'npm'];
      await run(work, 'npx', ['--yes', '--prefer-offline', '@nestjs/cli@11', ...nestNew]);
      // They would only slow the install.
      await edit('package.json', (text) =>
        JSON.stringify(JSON.parse(text), (key, value) => (LINTERS.test(key) ? undefined : value)),
      );
      const { packages, sample } = await readme(11);
      await npmInstall(app, ...packages, given().tarball);

      assert.ok(sample.includes(SAMPLE_URI));
      await edit('src/app.module.ts', () => sample.replace(`'${SAMPLE_URI}'`, 'process.env.URI!'));
      await edit('src/main.ts', (text) => text.replace(/app\.listen\(.*\);/, LISTEN));
      await cp(new URL('stock', import.meta.url), app, { recursive: true });
    });

    async function expectTrial(t, cwd, script) {
      const server = serve(cwd, script, { URI: given().uri });
      t.after(server.stop);
      const [url] = await server.printed(/http:\/\/127\S+/);
      await server.printed(/Started on MongoDB.* Topics: "trial"/);
      const post = (user) => fetch(`${url}/trials/${user}`, { method: 'POST' });
      assert.equal((await (await post(7)).json()).id, 'trial:7');
      const refused = await post('x'.repeat(600));
      assert.equal(refused.status, 400);
      assert.match((await refused.json()).message, /cannot be an `id`/);
    }

    it("runs the README's sample, logs its boot, and answers bad input with 400", async (t) => {
      await run(app, 'npm', ['run', 'build']);
      await expectTrial(t, app, 'dist/main.js');
    });

    it("passes its own Jest, and the tester runs the README's module with no server", async () => {
      const env = { URI: `mongodb://127.0.0.1:${await closedPort()}/app` };
      await run(app, 'npm', ['test'], { env, timeout: 120_000 });
    });

    it('runs as one webpack bundle, with no optional peer and with class-transformer', async (t) => {
      const bundle = async (name) => {
        await run(app, 'npx', ['nest', 'build', '--webpack']);
        await cp(join(app, 'dist'), join(work, name), { recursive: true });
        return join(work, name);
      };
      await expectTrial(t, await bundle('bundle'), 'main.js');

      await npmInstall(app, 'class-transformer');
      await cp(new URL('typed-main.ts', import.meta.url), join(app, 'src/main.ts'));
      const printed = await run(await bundle('typed-bundle'), process.execPath, ['main.js']);
      assert.match(printed, /`message.part.name`: name must be a string/);
    });
  });
}

async function closedPort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

const LISTEN = `app
  .useGlobalFilters(new (require('nestjs-pitstop').PitstopValidationFilter)())
  .listen(0, '127.0.0.1');
  console.log(await app.getUrl());`;
