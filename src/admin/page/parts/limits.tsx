import { useState } from 'preact/hooks';
import type { ApiLimits, ApiOverridePage, ApiTopic } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatCount, formatRelative, formatSpan } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { endOverride, limitsInWords, override } from '../lib/topic-changes.js';
import { ChangeButton, Problem } from './common.js';

const PAGE_SIZE = '10';
const PERIODS = { second: 1_000, minute: 60_000, hour: 3_600_000, day: 86_400_000 };

/** Returns a line for each limit in force, with how much of it is used. */
export function usageInWords({ concurrency, rate }: ApiLimits): string[] {
  const share = ({ used, max }: { used: number; max: number }) =>
    `${formatCount(used)} of ${formatCount(max)}`;
  const lines = [
    concurrency && `${share(concurrency)} at once`,
    rate && `${share(rate)} per ${formatSpan(rate.per)}`,
  ];
  return lines.filter((line) => line !== null);
}

/** Shows a topic's limits and the overrides of it and its keys, and lets the user set them. */
export function Limits({ of: { topic, limits } }: { of: ApiTopic }) {
  const { pollSettings, readOnly, now } = useDashboard();
  const [cursor, setCursor] = useState<string>();
  const fields = { topic, cursor, limit: PAGE_SIZE };
  const { data, error } = usePoll<ApiOverridePage>('limits', fields, pollSettings);
  const usage = limits ? usageInWords(limits) : [];
  return (
    <>
      <p class={usage.length > 0 ? undefined : 'muted'}>
        {usage.length > 0
          ? `In use: ${usage.join(', ')}.`
          : 'No limit on the whole topic is on record.'}
      </p>
      {error && <Problem what="the overrides" error={error} stale={!!data} />}
      {data?.items.map((each) => (
        <p key={each.key ?? ''} class="with-button">
          <span>
            {each.key === null ? 'The topic' : `The key ${each.key}`} is overridden to{' '}
            {limitsInWords(each.limits)}{' '}
            <span class="muted">{formatRelative(each.setAt, now)}</span>
          </span>
          <ChangeButton
            change={endOverride(each)}
            label={`Remove the override of ${each.key ?? topic}`}
          >
            Remove
          </ChangeButton>
        </p>
      ))}
      {(cursor ?? data?.cursor) && (
        <nav class="buttons" aria-label="Pages of overrides">
          {cursor && <button onClick={() => setCursor(undefined)}>First</button>}
          {data?.cursor && <button onClick={() => setCursor(data.cursor!)}>More</button>}
        </nav>
      )}
      {!readOnly && <OverrideForm topic={topic} />}
    </>
  );
}

function OverrideForm({ topic }: { topic: string }) {
  const { applyChange } = useDashboard();
  const [isEmpty, setIsEmpty] = useState(false);
  const submit = (event: SubmitEvent) => {
    event.preventDefault();
    const form = event.currentTarget as HTMLFormElement;
    const { key, concurrency, max, per } = Object.fromEntries(new FormData(form)) as Record<
      string,
      string
    >;
    setIsEmpty(!concurrency && !max);
    if (!concurrency && !max) return;
    const limits = {
      ...(concurrency && { concurrency: Number(concurrency) }),
      ...(max && { rate: { max: Number(max), per: Number(per) } }),
    };
    void applyChange(override({ topic, key: key || null }, limits)).then(
      (applied) => applied && form.reset(),
    );
  };
  return (
    <form class="buttons" onSubmit={submit} title="With no key, it applies to the whole topic">
      <input name="key" aria-label="Key to limit" placeholder="Key" />
      <input name="concurrency" type="number" min="1" aria-label="At once" placeholder="At once" />
      <input name="max" type="number" min="1" aria-label="Starts" placeholder="Starts" />
      <select name="per" aria-label="Period">
        {Object.entries(PERIODS).map(([name, ms]) => (
          <option value={ms}>per {name}</option>
        ))}
      </select>
      <button>Override…</button>
      {isEmpty && (
        <p class="problem" role="alert">
          Give a number at once, a number of starts, or both.
        </p>
      )}
    </form>
  );
}
