import { EventEmitter } from 'node:events';
import type { WakeUp } from '../storage/storage.js';

/** How a later stage calls for another look, without knowing who looks. */
export class Bell extends EventEmitter<{
  /** Something can be claimed, now or at `visibleAt`. */
  due: [WakeUp];
  /** A record of this topic is back in storage, for a time that is not known here. */
  moved: [topic: string];
  /** A slot has come free, or whatever held claims back may have ended. */
  room: [];
}> {}
