import { types } from 'node:util';
import { Inject, Injectable, Logger } from '@nestjs/common';
import { ADMIN_SETTINGS, type RedactedKind, type Settings } from '../admin.options.js';
import { toApiValue } from './payload.js';

/** What is shown in place of a value for which `redact` has failed or returned nothing. */
export const HIDDEN = '[hidden]';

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
  shown(value: unknown, topic: string, kind: RedactedKind): unknown {
    const { redact } = this.settings;
    if (!redact || value === undefined) return value;
    try {
      const shown = redact(value, { topic, kind });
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

  /** The error is not logged, because it may quote the value. */
  private hide(kind: RedactedKind, problem: string): string {
    if (!this.warnedOf.has(kind)) {
      this.logger.warn(`\`redact\` ${problem}, so a value of the kind '${kind}' is hidden.`);
    }
    this.warnedOf.add(kind);
    return HIDDEN;
  }
}
