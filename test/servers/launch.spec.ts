import { launch } from './launch.mjs';
import { removeFolder, temporaryFolder } from './owned.mjs';

describe("a server's start", () => {
  let folder;
  beforeEach(() => (folder = temporaryFolder('launch')));
  afterEach(() => removeFolder(folder));
  const start = (script, how = {}) =>
    launch(process.execPath, ['-e', script], { folder, ready: 'listening', ...how });

  it('fails with what it printed, if it ends', async () => {
    await expect(start('console.error("no such folder"); process.exit(3)')).rejects.toThrow(
      /did not start. It ended with code 3.\nno such folder/,
    );
  });

  it('fails at its deadline, if it hangs', async () => {
    await expect(start('setInterval(() => {}, 1000)', { limit: 100 })).rejects.toThrow(
      'Gave up waiting for it after 0.1 s',
    );
  });

  it('fails with the cause, if it cannot be run', async () => {
    await expect(launch(folder, [], { folder, ready: 'listening' })).rejects.toThrow('EACCES');
  });
});
