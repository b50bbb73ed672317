import type { ApiRow, ApiTopic } from '../../api/api.types.js';
import { toQuery } from '../lib/api.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatRelative } from '../lib/format.js';
import type { PageState } from '../lib/page-state.js';
import { Empty, IdCell, Link, Status, Time } from './common.js';
import { Filters } from './filters.js';
import { Paged } from './paged.js';

/** Lists stored messages. Without `topics`, it shows no filter controls. */
export function MessageList({
  title = 'Messages',
  topics,
  only,
}: {
  title?: string;
  topics?: ApiTopic[];
  only?: PageState;
}) {
  const { pageState } = useDashboard();
  const { topic, state, idPrefix, key, tag, priority, order } = only ?? pageState;
  const filter = { topic, state, idPrefix, key, tag, priority };
  return (
    <Paged<ApiRow>
      title={title}
      what="messages"
      class="messages"
      route="messages"
      field="messagesPage"
      filter={{ ...filter, order }}
      controls={topics && <Filters topics={topics} />}
      empty={topics ? <NoMessages filtered={!!toQuery(filter)} /> : <Empty title="None" />}
      table={({ items }, receivedAt) => <Table rows={items} receivedAt={receivedAt} />}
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
  const { pageState, now } = useDashboard();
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
          <tr key={row.id} class={row.id === pageState.id ? 'chosen' : undefined}>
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
                <span class={row.worker ? 'name' : 'zero'}>{row.worker ?? '–'}</span>
              )}
              {row.strandedUntil && (
                <p class="muted">comes again {formatRelative(row.strandedUntil, now)}</p>
              )}
            </td>
            <td class={row.attempts ? 'attempts number' : 'attempts number zero'}>
              {row.attempts}
            </td>
            <td class={row.lastError ? 'detail error' : 'detail'}>
              <span>{row.lastError?.message ?? row.preview}</span>
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
