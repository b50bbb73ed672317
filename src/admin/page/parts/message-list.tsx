import type { ApiRow, ApiTopic } from '../../api/api.types.js';
import { toQuery } from '../lib/api.js';
import { useDashboard } from '../lib/dashboard.js';
import type { Place } from '../lib/place.js';
import { Empty, IdCell, Link, Status, Time } from './common.js';
import { Filters } from './filters.js';
import { Paged } from './paged.js';

/** With no `topics` it has no filters of its own. */
export function MessageList({
  title = 'Messages',
  topics,
  only,
}: {
  title?: string;
  topics?: ApiTopic[];
  only?: Place;
}) {
  const { place } = useDashboard();
  const { topic, state, idPrefix, key, priority } = only ?? place;
  const filter = { topic, state, idPrefix, key, priority };
  return (
    <Paged<ApiRow>
      title={title}
      what="messages"
      class="messages"
      route="messages"
      filter={filter}
      controls={topics && <Filters topics={topics} />}
      empty={topics ? <NoMessages filtered={!!toQuery(filter)} /> : <Empty title="None" />}
      table={(rows, receivedAt) => <Table rows={rows} receivedAt={receivedAt} />}
    />
  );
}

function NoMessages({ filtered }: { filtered: boolean }) {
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
          <th class="when">Next attempt, or worker</th>
          <th class="attempts number">Attempts</th>
          <th class="detail">Last error or payload</th>
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={row.id} class={row.id === place.id ? 'chosen' : undefined}>
            <IdCell id={row.id} of={row} />
            <td class="topic" title={row.topic}>
              {row.topic}
            </td>
            <td class="state">
              <Status of={row} receivedAt={receivedAt} />
              {row.schedule && <span class="tag">repeats</span>}
              {row.priority !== 'normal' && <span class="tag">{row.priority}</span>}
            </td>
            <td class="when">
              {row.nextAttemptAt ? (
                <Time at={row.nextAttemptAt} />
              ) : (
                <span class={row.worker ? '' : 'zero'} title={row.worker ?? ''}>
                  {row.worker ?? '–'}
                </span>
              )}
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
