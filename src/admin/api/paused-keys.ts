import type { Deadline } from '../../core/deadline.js';
import type { StorageAdapter } from '../../storage/adapter.js';
import type { Line } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { ownId } from '../../storage/own-record.js';

/** The cells of pauses lie among other cells. At most this many of all those are read. */
const MAX_CELLS = 10_000;
const MAX_PAUSES = 1_000;

export interface PausedKeys {
  lines: Line[];
  partial: boolean;
}

export async function readPausedKeys(
  storage: StorageAdapter,
  deadline: Deadline,
): Promise<PausedKeys> {
  if (!storage.supports.extension) return { lines: [], partial: false };
  const range = { topic: '', formats: [Format.cell], limit: MAX_CELLS, downFrom: 0 };
  const cells = await storage.peek(range, deadline);
  const ids = cells.map(({ id }) => id).filter((id) => id.startsWith(ownId('key-pause', '')));
  const pauses = ids.length > 0 ? await storage.getMany(ids.slice(0, MAX_PAUSES), deadline) : [];
  const lines = pauses
    .map(({ payload }) => ({ topic: String(payload?.topic), key: String(payload?.key) }))
    .sort((a, b) => a.topic.localeCompare(b.topic) || a.key.localeCompare(b.key));
  return { lines, partial: cells.length === MAX_CELLS || ids.length > MAX_PAUSES };
}
