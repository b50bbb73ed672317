import { spawnSync } from 'node:child_process';
import { launch } from '../../test/servers/launch.mjs';
import { end, removeFolder, temporaryFolder } from '../../test/servers/owned.mjs';
import { HOST, reservePort } from '../../test/servers/port.mjs';
import { Unavailable } from '../../test/servers/programs.mjs';
import { cpuOf } from './cpu.mjs';

/** Each database is a server of its own, with an empty log. */
export async function startRedis(appendfsync) {
  const { error, stdout } = spawnSync('redis-server', ['--version'], { encoding: 'utf8' });
  if (error) throw new Unavailable('redis-server is not on the PATH');
  return {
    version: `Redis ${/v=(\S+)/.exec(stdout)?.[1]}`,
    async createDatabase() {
      const [port, dir] = [await reservePort(), temporaryFolder('bench')];
      const config = {
        bind: HOST,
        port,
        dir,
        appendonly: 'yes',
        appendfsync,
        // No snapshot or rewrite in the middle of a run.
        save: '',
        'auto-aof-rewrite-percentage': 0,
        // BullMQ waits for a delayed job with a blocking call, which times out on this tick. The
        // default of 10 makes it up to 100 ms late; 100 is the most that redis.conf advises.
        hz: 100,
      };
      const args = Object.entries(config).flatMap(([name, value]) => [`--${name}`, value]);
      const ready = 'Ready to accept connections';
      const child = await launch('redis-server', args, { folder: dir, ready });
      return {
        uri: `redis://${HOST}:${port}`,
        cpu: () => cpuOf('redis-server'),
        drop: () => end(child).then(() => removeFolder(dir)),
      };
    },
  };
}
