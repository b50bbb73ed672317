import { groupBy } from '../../core/group.js';
import { show } from '../../core/message/show.js';
import type { ImportReport } from '../transfer.js';

const SHOWN = { reasons: 20, ids: 3 };
const BAR = 30;

const counted = (count: number) => count.toLocaleString('en');

/** One line, to be written over the last. `total` is an estimate. */
export function progressBar(count: number, total: number): string {
  const filled = Math.floor(BAR * Math.min(1, count / Math.max(1, total)));
  return `\r[${'#'.repeat(filled).padEnd(BAR, '.')}] ${counted(count)} of ${counted(Math.max(count, total))}`;
}

export function summary(
  { imported, kept, finished, skipped }: ImportReport,
  dryRun = false,
): string {
  const groups = [...groupBy(skipped, ({ reason }) => reason)].sort(
    ([, a], [, b]) => b.length - a.length,
  );
  const reasons = groups.slice(0, SHOWN.reasons).map(([reason, own]) => {
    const ids = own.slice(0, SHOWN.ids).map(({ id }) => show(id));
    const more = own.length > ids.length ? ', and others' : '';
    return `\n${counted(own.length)} skipped: ${reason.replace(/\p{Cc}/gu, ' ')}\n  ${ids.join(', ')}${more}`;
  });
  const unshown = groups.length - reasons.length;
  return [
    ...(dryRun ? ['This was a dry run, and no message was stored.'] : []),
    `${counted(imported)} imported, ${counted(kept)} stored already, ${counted(finished)} finished, ${counted(skipped.length)} skipped.`,
    ...reasons,
    ...(unshown > 0
      ? [`\nThere are ${counted(unshown)} more reasons. --json lists them all.`]
      : []),
  ].join('\n');
}

/** A driver may quote a part of a URI that it cannot parse, so each password is sought by itself too. */
export function withoutPasswords(text: string, args: string[]): string {
  const passwords = args.flatMap((arg) => [
    /:\/\/[^:/]*:(.+)@/.exec(arg)?.[1],
    /password=([^&]+)/i.exec(arg)?.[1],
  ]);
  return passwords
    .flatMap((password) =>
      password ? [password, ...password.split(/[@:/?#]/).filter((part) => part.length > 2)] : [],
    )
    .reduce((safe, password) => safe.replaceAll(password, '***'), text);
}
