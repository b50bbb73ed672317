// The records that a key has beside its messages.
import { RESERVED_PREFIX } from '../../core/message/id.js';
import { digestOf } from '../../core/unique.js';
import type { Line } from '../../storage/extension.js';
import { Format } from '../../storage/formats.js';
import { ownRecord } from '../../storage/own-record.js';
import type { MessageRecord } from '../../storage/record.js';

/** A key has one turn for each run that may be under way. */
export function turnOf(line: Line, index: number, at: number): MessageRecord {
  const id = `${RESERVED_PREFIX}turn:${digest(line)}:${index}`;
  const payload = { key: line.key };
  return ownRecord({
    id,
    format: Format.turn,
    topic: line.topic,
    payload,
    dueAt: at,
    visibleAt: at,
  });
}

export function keyOfTurn({ payload }: MessageRecord): string {
  return String(payload?.key);
}

export function pauseIdOf(line: Line): string {
  return `${RESERVED_PREFIX}key-pause:${digest(line)}`;
}

function digest({ topic, key }: Line): string {
  return digestOf(`${topic}\0${key}`);
}
