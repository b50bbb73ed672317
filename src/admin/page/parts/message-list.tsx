import { useState } from 'preact/hooks';
import type { ApiMessagePage, ApiRow, ApiTopic } from '../../api/api.types.js';
import { toQuery } from '../lib/api.js';
import { useDashboard } from '../lib/dashboard.js';
import { usePoll } from '../lib/poll.js';
import { Empty, Link, Problem, Status, Time } from './common.js';
import { Filters } from './filters.js';

const PAGE_SIZE = '25';

export function MessageList({ topics }: { topics: ApiTopic[] }) {
  const { place, pace } = useDashboard();
  const { topic, state, idPrefix, key, priority } = place;
  const filter = { topic, state, idPrefix, key, priority };
  const query = toQuery(filter);

  // The cursors that led to this page. Another filter starts from its own first page.
  const [trail, setTrail] = useState({ query, cursors: [] as string[] });
  if (trail.query !== query) setTrail({ query, cursors: [] });
  const cursors = trail.query === query ? trail.cursors : [];

  const fields = { ...filter, cursor: cursors.at(-1), limit: PAGE_SIZE };
  const {
    data,
    receivedAt = 0,
    error,
    loading,
  } = usePoll<ApiMessagePage>('messages', fields, pace);
  const next = data?.cursor;
  const turnTo = (cursors: string[]) => !loading && setTrail({ query, cursors });

  return (
    <section class="panel messages" aria-label="Messages" aria-busy={loading}>
      <header>
        <h2>Messages</h2>
        <Filters topics={topics} />
      </header>
      {error && <Problem what="the messages" error={error} stale={!!data} />}
      {!data && !error && <Empty title="Loading…" />}
      {data?.items.length === 0 && <NoMessages filtered={!!query} paged={cursors.length > 0} />}
      {!!data?.items.length && <Table rows={data.items} receivedAt={receivedAt} />}
      {(next || cursors.length > 0) && (
        <footer>
          <span>Page {cursors.length + 1}</span>
          <nav class="buttons" aria-label="Pages">
            <button disabled={cursors.length === 0} onClick={() => turnTo(cursors.slice(0, -1))}>
              Previous
            </button>
            <button disabled={!next} onClick={() => next && turnTo([...cursors, next])}>
              Next
            </button>
          </nav>
        </footer>
      )}
    </section>
  );
}

function NoMessages({ filtered, paged }: { filtered: boolean; paged: boolean }) {
  if (paged) return <Empty title="No messages are left on this page" />;
  if (!filtered) {
    return <Empty title="No messages are stored">A message is kept until it is delivered.</Empty>;
  }
  return (
    <Empty title="No messages match">
      <Link to={{}}>Clear the filters</Link>
    </Empty>
  );
}

function Table({ rows, receivedAt }: { rows: ApiRow[]; receivedAt: number }) {
  const { place } = useDashboard();
  return (
    <table>
      <thead>
        <tr>
          <th class="id">Id</th>
          <th class="topic">Topic</th>
          <th class="state">State</th>
          <th class="when">Next attempt</th>
          <th class="attempts number">Attempts</th>
          <th class="detail">Last error or payload</th>
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={row.id} class={row.id === place.id ? 'chosen' : undefined}>
            <th scope="row" class="id" title={row.id}>
              <Link to={{ ...place, id: row.id }}>{row.id}</Link>
              {row.key !== null && (
                <Link class="tag" to={{ ...place, key: row.key }} label={`Key ${row.key}`}>
                  {row.key}
                </Link>
              )}
            </th>
            <td class="topic" title={row.topic}>
              {row.topic}
            </td>
            <td class="state">
              <Status of={row} receivedAt={receivedAt} />
              {row.schedule && <span class="tag">repeats</span>}
              {row.priority !== 'normal' && <span class="tag">{row.priority}</span>}
            </td>
            <td class="when">
              {row.nextAttemptAt ? <Time at={row.nextAttemptAt} /> : <span class="zero">–</span>}
            </td>
            <td class={row.attempts ? 'attempts number' : 'attempts number zero'}>
              {row.attempts}
            </td>
            <td class={row.lastError ? 'detail error' : 'detail'}>
              {row.lastError?.message ?? row.preview}
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
