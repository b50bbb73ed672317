import type { ApiAttempt, ApiHistoryPage } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatLength } from '../lib/format.js';
import { Choice, Empty, IdCell, Link, Time } from './common.js';
import { Search, TopicChoice } from './filters.js';
import { Paged } from './paged.js';

/** Lists the rows of history. Without `topics`, it shows no filter controls. */
export function HistoryList({ topics }: { topics?: { topic: string }[] }) {
  const { pageState, navigate } = useDashboard();
  const { topic, idPrefix, match, key, tag, outcome } = pageState;
  const byId = match === 'prefix' ? { idPrefix } : { search: idPrefix };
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
    <Paged<ApiAttempt, ApiHistoryPage>
      title="History"
      what="attempts"
      class="history"
      route="history"
      field="historyPage"
      filter={{ topic, ...byId, key, tag, outcome }}
      controls={controls}
      empty={<Empty title="No attempt is on record">Only topics with keepHistory have any.</Empty>}
      table={({ items, isExact }) => (
        <>
          {isExact && (
            <p class="remark">
              These are the attempts of exactly this id.{' '}
              <Link class="more" to={{ ...pageState, match: 'prefix' }}>
                Show every id that begins with it
              </Link>
            </p>
          )}
          <Table rows={items} />
        </>
      )}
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
            <IdCell id={row.id} attempt={row.startedAt} of={row} />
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
              <span>{row.error?.message ?? row.preview}</span>
            </td>
          </tr>
        ))}
      </tbody>
    </table>
  );
}
