import { groupBy } from '../../core/group.js';
import { show } from '../../core/message/show.js';
import type { ImportReport } from '../transfer.js';

const SHOWN = { reasons: 20, ids: 3 };
const BAR_WIDTH = 30;

const formatCount = (count: number) => count.toLocaleString('en');

/** Returns a line that overwrites the previous one in a terminal. `total` is an estimate. */
export function progressBar(count: number, total: number): string {
  const filled = Math.floor(BAR_WIDTH * Math.min(1, count / Math.max(1, total)));
  return `\r[${'#'.repeat(filled).padEnd(BAR_WIDTH, '.')}] ${formatCount(count)} of ${formatCount(Math.max(count, total))}`;
}

export function summary(
  { imported, kept, finished, skipped }: ImportReport,
  dryRun = false,
): string {
  const groups = [...groupBy(skipped, ({ reason }) => reason)].sort(
    ([, a], [, b]) => b.length - a.length,
  );
  const reasons = groups.slice(0, SHOWN.reasons).map(([reason, documents]) => {
    const ids = documents.slice(0, SHOWN.ids).map(({ id }) => show(id));
    const more = documents.length > ids.length ? ', and others' : '';
    return `\n${formatCount(documents.length)} skipped: ${reason.replace(/\p{Cc}/gu, ' ')}\n  ${ids.join(', ')}${more}`;
  });
  const unshown = groups.length - reasons.length;
  return [
    ...(dryRun ? ['This was a dry run, and no message was stored.'] : []),
    `${formatCount(imported)} imported, ${formatCount(kept)} stored already, ${formatCount(finished)} finished, ${formatCount(skipped.length)} skipped.`,
    ...reasons,
    ...(unshown > 0
      ? [`\nThere are ${formatCount(unshown)} more reasons. --json lists them all.`]
      : []),
  ].join('\n');
}

/**
 * Masks in `text` every password that appears in `args`. A driver may quote only a fragment of a
 * URI that it cannot parse, so each password is masked by itself, and so are its parts.
 */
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
