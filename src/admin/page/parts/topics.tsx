import type { ApiLimits, ApiStats, ApiTopic } from '../../api/api.types.js';
import { retryDead, setPaused } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatCount, formatRelative, formatSpan } from '../lib/format.js';
import { Empty, Link } from './common.js';
import { latenessOf } from './totals.js';

export function Topics({ stats, failed }: { stats: ApiStats | undefined; failed: boolean }) {
  return (
    <section class="panel topics" aria-label="Topics">
      <header>
        <h2>Topics</h2>
      </header>
      {!stats && <Empty title={failed ? 'No counts to show' : 'Counting…'} />}
      {stats?.topics.length === 0 && (
        <Empty title="No topics yet">A topic appears here once a message is stored in it.</Empty>
      )}
      {!!stats?.topics.length && (
        <div class="scroll">
          <table>
            <thead>
              <tr>
                <th>Topic</th>
                {['Scheduled', 'Overdue', 'Late by', 'Retrying', 'Running', 'Dead', 'Paused'].map(
                  (name) => (
                    <th class="number">{name}</th>
                  ),
                )}
              </tr>
            </thead>
            <tbody>
              {stats.topics.map((topic) => (
                <Row key={topic.topic} counts={topic} lateness={latenessOf(topic, stats)} />
              ))}
            </tbody>
          </table>
        </div>
      )}
    </section>
  );
}

function Row({ counts, lateness }: { counts: ApiTopic; lateness: number }) {
  const { pageState, readOnly, applyChange } = useDashboard();
  const { topic, paused } = counts;

  const count = (name: 'scheduled' | 'overdue' | 'retrying' | 'running' | 'dead') => {
    const isStranded = name === 'running' && counts.stranded;
    const text = formatCount(counts[name] ?? 0);
    if (!counts[name]) return <span class="zero">0</span>;
    return (
      <Link
        class={isStranded ? 'gone' : name}
        to={{ topic, state: name }}
        label={`${text} ${name} in ${topic}${isStranded ? `, ${isStranded} on a worker that is gone` : ''}`}
      >
        {text}
      </Link>
    );
  };

  return (
    <tr class={pageState.topic === topic ? 'chosen' : undefined}>
      <th scope="row" title={topic}>
        <Link to={{ topic: pageState.topic === topic ? undefined : topic }}>{topic}</Link>
        {counts.limits && <Limits {...counts.limits} />}
      </th>
      <td class="number" data-label="Scheduled">
        {count('scheduled')}
      </td>
      <td class="number" data-label="Overdue">
        {count('overdue')}
      </td>
      <td class="number" data-label="Late by">
        {counts.overdue ? (
          <span class="late">{formatSpan(lateness)}</span>
        ) : (
          <span class="zero">–</span>
        )}
      </td>
      <td class="number" data-label="Retrying">
        {count('retrying')}
      </td>
      <td class="number" data-label="Running">
        {count('running')}
      </td>
      <td class="number" data-label="Dead">
        {counts.dead > 0 && !readOnly && (
          <button
            class="small"
            aria-label={`Retry all dead in ${topic}`}
            onClick={() => {
              void applyChange(retryDead(counts));
            }}
          >
            Retry all
          </button>
        )}
        {count('dead')}
      </td>
      <td class="number pause" data-label="Paused">
        {readOnly ? (
          <span class={paused ? 'late' : 'zero'}>{paused ? 'yes' : 'no'}</span>
        ) : (
          <button
            role="switch"
            aria-checked={paused}
            aria-label={`Pause ${topic}`}
            onClick={() => {
              void applyChange(setPaused(counts, !paused));
            }}
          />
        )}
      </td>
    </tr>
  );
}

function Limits({ concurrency, rate, heldUntil }: ApiLimits) {
  const { now } = useDashboard();
  const share = ({ used, max }: { used: number; max: number }) =>
    `${formatCount(used)} of ${formatCount(max)}`;
  const parts = [
    concurrency && `${share(concurrency)} at once`,
    rate && `${share(rate)} per ${formatSpan(rate.per)}`,
    heldUntil && `held, resumes ${formatRelative(heldUntil, now)}`,
  ];
  return <small class="limits">{parts.filter(Boolean).join('\n')}</small>;
}
