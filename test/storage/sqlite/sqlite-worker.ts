// One of several processes that share a file. It opens the file when the parent says so, stores its
// own messages, and acks any messages that it can claim.
import { once } from 'node:events';
import { SqliteStorage } from '../../../src/storage/sqlite/sqlite.storage.js';
import {
  ack,
  LEASE_END,
  NOW,
  putOf,
  record,
  TOPIC,
} from '../../../src/testing/conformance/records.js';

const [path, name] = process.argv.slice(2) as [string, string];
const storage = new SqliteStorage({ path });

process.send!('ready');
await once(process, 'message');
await storage.open();

const acked: string[] = [];
for (let n = 0; n < 50; n++) {
  await storage.put([putOf(record(`${name}-${n}-a`)), putOf(record(`${name}-${n}-b`))], NOW);
  const quotas = [{ topic: TOPIC, slots: 3, ahead: 0 }];
  const claimed = await storage.claim({ quotas, token: name + n, now: NOW, leaseEnd: LEASE_END });
  await storage.settle(claimed.map(ack));
  acked.push(...claimed.map(({ id }) => id));
}
await storage.close();
process.send!(acked, () => process.disconnect());
