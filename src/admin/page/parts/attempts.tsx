import { useEffect, useRef, useState } from 'preact/hooks';
import type { ApiAttempt, ApiHistoryPage } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatLength } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Fact, Link, MessageLink, Problem, Tags, Time } from './common.js';
import { Failure } from './failure.js';
import { Value } from './payload.js';
import { TimelineEntries } from './timeline-entries.js';

const PAGE_SIZE = '10';

/**
 * Shows the attempts of one message, newest first. They begin with the one that the address names,
 * if it names any. That one is expanded, and so is the newest with `opensNewest`.
 */
export function Attempts({ id, opensNewest }: { id: string; opensNewest: boolean }) {
  const { pageState, pollSettings } = useDashboard();
  const { attempt } = pageState;
  const to = timeAfter(attempt);
  const [cursors, setCursors] = useState<string[]>([]);
  const fields = { id, to, cursor: cursors.at(-1), limit: PAGE_SIZE };
  const { data, error } = usePoll<ApiHistoryPage>('history', fields, pollSettings);
  // Only an outage is shown as an error, because a backend may have no history at all.
  if (error?.status === 503) return <Problem what="the history" error={error} stale={!!data} />;
  const isFromStart = !to && cursors.length === 0;
  if (!data || (data.items.length === 0 && isFromStart)) return null;
  const { items, cursor } = data;
  return (
    <section aria-label="Attempts">
      <h3>History</h3>
      {items.map((each, index) => (
        <Attempt
          key={`${each.deliveryKey} ${each.startedAt} ${each.attempt}`}
          of={each}
          isNamed={each.startedAt === attempt}
          opens={opensNewest && isFromStart && index === 0}
        />
      ))}
      {(cursor || !isFromStart) && (
        <nav class="buttons" aria-label="Pages of attempts">
          {cursors.length > 0 && (
            <button onClick={() => setCursors(cursors.slice(0, -1))}>Newer</button>
          )}
          {cursor && <button onClick={() => setCursors([...cursors, cursor])}>Older</button>}
          {to && (
            <Link class="more" to={{ ...pageState, attempt: undefined }}>
              Start from the newest
            </Link>
          )}
          <Link class="more" to={{ view: 'history', idPrefix: id }}>
            All its attempts
          </Link>
        </nav>
      )}
    </section>
  );
}

function timeAfter(at: string | undefined): string | undefined {
  const after = new Date(Date.parse(at ?? '') + 1);
  return Number.isNaN(after.getTime()) ? undefined : after.toISOString();
}

function Attempt({ of, isNamed, opens }: { of: ApiAttempt; isNamed: boolean; opens: boolean }) {
  const [toggled, setToggled] = useState<boolean>();
  const open = toggled ?? (opens || isNamed);
  const ref = useRef<HTMLDetailsElement>(null);
  useEffect(() => {
    if (isNamed) ref.current?.scrollIntoView({ block: 'nearest' });
  }, [isNamed]);
  return (
    <details ref={ref} open={open} onToggle={(event) => setToggled(event.currentTarget.open)}>
      <summary>
        <span class={`status ${of.outcome}`}>{of.outcome}</span> <Time at={of.startedAt} />
        {of.copyId && <span class="tag">{of.topic}</span>}
      </summary>
      {open && (
        <dl>
          <Fact name="Result">{of.resultOmitted ?? (of.result && <Value {...of.result} />)}</Fact>
          <Fact name="Error">{of.error && <Failure {...of.error} />}</Fact>
          <Fact name="Attempt">{`${of.attempt}, which took ${formatLength(of.duration)}`}</Fact>
          <Fact name="Due">
            <Time at={of.dueAt} />
          </Fact>
          <Fact name="Worker">{workerOf(of)}</Fact>
          <Fact name="Child of">{of.parentId && <MessageLink id={of.parentId} />}</Fact>
          <Fact name="Copy">{of.copyId && <MessageLink id={of.copyId} />}</Fact>
          <Fact name="Tags">{of.tags && <Tags tags={of.tags} />}</Fact>
          <Fact name="Message">{of.message && <Value {...of.message} />}</Fact>
          <Fact name="Headers">{of.headers && <Value value={of.headers} />}</Fact>
        </dl>
      )}
      {open && !!of.timeline?.length && (
        <div class="run" role="group" aria-label="Steps of this run">
          <h4>Steps</h4>
          <TimelineEntries of={of.timeline} isOver />
        </div>
      )}
    </details>
  );
}

export function workerOf({ worker, release }: { worker: string | null; release: string | null }) {
  return worker && (release ? `${worker}, on release ${release}` : worker);
}
