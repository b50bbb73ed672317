import { useState } from 'preact/hooks';
import type { ApiAttempt, ApiHistoryPage } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatLength } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { Choice, Empty, Fact, IdCell, Link, Problem, Time } from './common.js';
import { Failure } from './failure.js';
import { Search, TopicChoice } from './filters.js';
import { Paged } from './paged.js';
import { Value } from './payload.js';
import { TimelineEntries } from './timeline-entries.js';

const IN_DIALOG = 10;

/** Lists the rows of history. Without `topics`, it shows no filter controls. */
export function HistoryList({ topics }: { topics?: { topic: string }[] }) {
  const { pageState, navigate } = useDashboard();
  const { topic, idPrefix, key, outcome } = pageState;
  const controls = topics && (
    <div class="filters">
      <Choice
        label="Outcome"
        options={[
          ['', 'All'],
          ['acked', 'Acked'],
          ['nacked', 'Nacked'],
          ['snoozed', 'Snoozed'],
          ['dead', 'Dead'],
          ['expired', 'Expired'],
          ['cancelled', 'Cancelled'],
        ]}
        value={outcome ?? ''}
        onChange={(outcome) => navigate({ ...pageState, outcome })}
      />
      <TopicChoice topics={topics} />
      <Search />
    </div>
  );
  return (
    <Paged<ApiAttempt>
      title="History"
      what="attempts"
      route="history"
      filter={{ topic, idPrefix, key, outcome }}
      controls={controls}
      empty={<Empty title="No attempt is on record">Only topics with keepHistory have any.</Empty>}
      table={(rows) => <Table rows={rows} />}
    />
  );
}

function Table({ rows }: { rows: ApiAttempt[] }) {
  return (
    <table>
      <thead>
        <tr>
          <th class="id">Id</th>
          <th class="topic">Topic</th>
          <th class="state">Outcome</th>
          <th class="when">Started</th>
          <th class="attempts number">Took</th>
          <th class="detail">Error, result or payload</th>
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={`${row.deliveryKey} ${row.startedAt} ${row.attempt}`}>
            <IdCell id={row.id} of={row} />
            <td class="topic" title={row.topic}>
              {row.topic}
            </td>
            <td class="state">
              <span class={`status ${row.outcome}`}>{row.outcome}</span>
              {row.attempt > 1 && <span class="tag">attempt {row.attempt}</span>}
            </td>
            <td class="when">
              <Time at={row.startedAt} />
            </td>
            <td class="attempts number">{formatLength(row.duration)}</td>
            <td class={row.error ? 'detail error' : 'detail'}>
              {row.error?.message ?? row.preview}
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}

/**
 * Shows the latest attempts of one message. `opensFirst` expands the newest, which is useful when
 * the message is no longer stored.
 */
export function Attempts({ id, opensFirst }: { id: string; opensFirst: boolean }) {
  const { data, error } = usePoll<ApiHistoryPage>(
    'history',
    { id, limit: String(IN_DIALOG) },
    useDashboard().pollSettings,
  );
  // Only an outage is shown as an error, because a backend may have no history at all.
  if (error?.status === 503) return <Problem what="the history" error={error} stale={!!data} />;
  if (!data?.items.length) return null;
  return (
    <section aria-label="Attempts">
      <h3>History</h3>
      {data.items.map((each, index) => (
        <Attempt
          key={`${each.deliveryKey} ${each.startedAt} ${each.attempt}`}
          of={each}
          opens={opensFirst && index === 0}
        />
      ))}
      {data.cursor && (
        <Link class="more" to={{ view: 'history', idPrefix: id }}>
          All its attempts
        </Link>
      )}
    </section>
  );
}

function Attempt({ of, opens }: { of: ApiAttempt; opens: boolean }) {
  const { pageState } = useDashboard();
  const [toggled, setToggled] = useState<boolean>();
  const open = toggled ?? opens;
  return (
    <details open={open} onToggle={(event) => setToggled(event.currentTarget.open)}>
      <summary>
        <span class={`status ${of.outcome}`}>{of.outcome}</span> <Time at={of.startedAt} />
      </summary>
      {open && (
        <dl>
          <Fact name="Result">{of.result && <Value {...of.result} />}</Fact>
          <Fact name="Error">{of.error && <Failure {...of.error} />}</Fact>
          <Fact name="Attempt">{`${of.attempt}, which took ${formatLength(of.duration)}`}</Fact>
          <Fact name="Due">
            <Time at={of.dueAt} />
          </Fact>
          <Fact name="Worker">{workerOf(of)}</Fact>
          <Fact name="Child of">
            {of.parentId && <Link to={{ ...pageState, id: of.parentId }}>{of.parentId}</Link>}
          </Fact>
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
