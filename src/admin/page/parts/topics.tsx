import type { ApiStats, ApiTopic } from '../../api/api.types.js';
import { retryDead, setPaused } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatCount, formatRelative, formatSpan } from '../lib/format.js';
import type { TopicSettings } from '../lib/topics.js';
import { ChangeButton, Empty, Link } from './common.js';
import { usageInWords } from './limits.js';
import { latenessOf } from './totals.js';

export function Topics({
  stats,
  failed,
  ...settings
}: { stats: ApiStats | undefined; failed: boolean } & TopicSettings) {
  const { now } = useDashboard();
  return (
    <section class="panel topics" aria-label="Topics">
      <header>
        <h2>Topics</h2>
        {!!stats?.topics.length && (
          <span class="muted">{counted(stats.topics.length, 'topic')}</span>
        )}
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
                <Row
                  key={topic.topic}
                  counts={topic}
                  countedAt={stats.at}
                  lateness={latenessOf(topic, stats)}
                  notes={notesOf(topic, settings, now)}
                />
              ))}
            </tbody>
          </table>
        </div>
      )}
    </section>
  );
}

function Row({
  counts,
  countedAt,
  lateness,
  notes,
}: {
  counts: ApiTopic;
  countedAt: string;
  lateness: number;
  notes: string[];
}) {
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
        {notes.length > 0 && <small class="limits">{notes.join('\n')}</small>}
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
        {counts.dead > 0 && (
          <ChangeButton
            class="small"
            change={retryDead(counts, countedAt)}
            label={`Retry all dead in ${topic}`}
          >
            Retry all
          </ChangeButton>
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

/** The lines under a topic's name, for what is set on it. */
function notesOf({ topic, limits }: ApiTopic, settings: TopicSettings, now: number): string[] {
  const isOfTopic = (each: { topic: string }) => each.topic === topic;
  const keys = settings.pausedKeys?.items.filter(isOfTopic).length ?? 0;
  const subscribers = settings.subscriptions.filter(isOfTopic).length;
  const notes = [
    ...(limits ? usageInWords(limits) : []),
    (limits?.override ?? limits?.hasKeyOverrides) && 'limits overridden',
    limits?.heldUntil && `held, resumes ${formatRelative(limits.heldUntil, now)}`,
    keys > 0 && `${counted(keys, 'key')} paused`,
    subscribers > 0 && counted(subscribers, 'subscriber'),
  ];
  return notes.filter((note) => typeof note === 'string');
}
