import { types } from 'node:util';
import { Inject, Injectable, Logger } from '@nestjs/common';
import { ON_DEAD_PREFIX, originalIdOf } from '../../core/message/derived-id.js';
import { isPlainObject } from '../../core/message/values.js';
import { ADMIN_SETTINGS, type RedactedKind, type Settings } from '../admin.options.js';
import { toApiValue } from './payload.js';

/** What is shown in place of a value for which `redact` has failed or returned nothing. */
export const HIDDEN = '[hidden]';

/** The message that a value belongs to. Only the history row of a copy has `copyId`. */
export interface Source {
  id: string;
  topic: string;
  copyId?: string;
}

/**
 * Applies the option `redact`. Each function that converts an app's value for a response takes a
 * `Redactor`, so that no route can send such a value without it.
 */
@Injectable()
export class Redactor {
  private readonly logger = new Logger('PitstopAdmin');
  private readonly warnedOf = new Set<RedactedKind>();

  constructor(@Inject(ADMIN_SETTINGS) private readonly settings: Pick<Settings, 'redact'>) {}

  /** Returns what may be shown of a value. `undefined` stands for no value, and stays as it is. */
  shown(given: unknown, source: Source, kind: RedactedKind): unknown {
    const { redact } = this.settings;
    if (!redact || given === undefined) return given;
    const value = this.asInherited(given, source, kind);
    if (value === HIDDEN) return value;
    try {
      const shown = redact(value, { topic: source.topic, kind });
      if (types.isPromise(shown)) {
        shown.catch(() => undefined);
        return this.hide(kind, 'returned a promise');
      }
      // This throws for a result that cannot be sent, such as one that contains itself.
      toApiValue(shown);
      return shown === undefined ? HIDDEN : shown;
    } catch {
      return this.hide(kind, 'threw, or returned something that cannot be sent');
    }
  }

  /**
   * A subscriber's copy and an `onDead` message carry the payload of a message of another topic.
   * That is first redacted as it would be there, or a rule for that topic would be of no use.
   */
  private asInherited(value: unknown, { id, topic, copyId }: Source, kind: RedactedKind): unknown {
    if (kind !== 'payload' && kind !== 'headers') return value;
    const originalId = copyId === undefined ? originalIdOf(id) : id;
    if (originalId !== undefined) {
      const original = { id: originalId, topic: topic.slice(0, topic.lastIndexOf('/')) };
      return this.shown(value, original, kind);
    }
    if (kind !== 'payload' || !id.startsWith(ON_DEAD_PREFIX) || !isPlainObject(value)) return value;
    const dead = { id: String(value.id), topic: String(value.topic) };
    return { ...value, message: this.shown(value.message, dead, kind) };
  }

  /** The error is not logged, because it may quote the value. */
  private hide(kind: RedactedKind, problem: string): string {
    if (!this.warnedOf.has(kind)) {
      this.logger.warn(`\`redact\` ${problem}, so a value of the kind '${kind}' is hidden.`);
    }
    this.warnedOf.add(kind);
    return HIDDEN;
  }
}
