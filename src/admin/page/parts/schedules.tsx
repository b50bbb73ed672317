import type { ApiScheduleRow, ApiTopic } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatRelative } from '../lib/format.js';
import { OBSTACLES } from '../lib/reasons.js';
import { Empty, IdCell, Time } from './common.js';
import { TopicChoice } from './filters.js';
import { Paged } from './paged.js';
import { inWords } from './schedule.js';

export function Schedules({ topics }: { topics: ApiTopic[] }) {
  const { topic } = useDashboard().pageState;
  return (
    <Paged<ApiScheduleRow>
      title="Schedules"
      what="schedules"
      class="schedules"
      route="schedules"
      field="schedulesPage"
      filter={{ topic }}
      controls={
        <div class="filters">
          <TopicChoice topics={topics} />
        </div>
      }
      empty={<Empty title="No schedules are stored" />}
      table={({ items: rows }) => (
        <table>
          <thead>
            <tr>
              <th class="id">Id</th>
              <th class="topic">Topic</th>
              <th class="rule">When</th>
              <th class="when">Next run</th>
              <th class="last">Last outcome</th>
            </tr>
          </thead>
          <tbody>
            {rows.map((row) => (
              <Row key={row.id} of={row} />
            ))}
          </tbody>
        </table>
      )}
    />
  );
}

function Row({ of }: { of: ApiScheduleRow }) {
  const { now } = useDashboard();
  const { schedule, last } = of;
  const obstacles = of.waitsFor.flatMap((reason) => OBSTACLES[reason] ?? []);
  if (of.strandedUntil) obstacles.push('worker gone');
  return (
    <tr>
      <IdCell id={of.id} />
      <td class="topic" title={of.topic}>
        {of.topic}
      </td>
      <td class="rule">
        {schedule ? inWords(schedule) : 'It cannot be read'}{' '}
        <span class="muted">{schedule && `(${schedule.timeZone})`}</span>
        {of.undeclared && (
          <>
            {' '}
            <span class="status undeclared">undeclared</span>
          </>
        )}
      </td>
      <td class="when">
        {obstacles.length > 0 && <p class="status late">{obstacles.join(', ')}</p>}
        {of.nextAttemptAt && (
          <span class={obstacles.length > 0 ? 'muted' : undefined}>
            {obstacles.length > 0 && 'due '}
            <Time at={of.nextAttemptAt} />
          </span>
        )}
        {!of.nextAttemptAt && obstacles.length === 0 && of.state}
      </td>
      <td class="last" title={last?.error ?? undefined}>
        {last ? (
          <>
            <span class={`status ${last.outcome}`}>{last.outcome}</span>{' '}
            <span class="muted">{formatRelative(last.at, now)}</span>{' '}
            <code class="dead">{last.error}</code>
          </>
        ) : (
          <span class="zero">none on record</span>
        )}
      </td>
    </tr>
  );
}
