import type { ApiGoneWorker, ApiWorkers } from '../../api/api.types.js';
import { reclaim } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatCount, formatRelative } from '../lib/format.js';
import { usePoll } from '../lib/poll.js';
import { ChangeButton, Empty, Problem } from './common.js';

export function describeGone({ worker, seenAt, count, topics, until }: ApiGoneWorker, now: number) {
  const held = `${counted(count, 'running message')} of ${topics.join(', ')}`;
  return `The worker ${worker} is gone, last seen ${formatRelative(seenAt, now)}. It held ${held}, which will come again ${formatRelative(until, now)}.`;
}

export function GiveBack({ of }: { of: ApiGoneWorker }) {
  return (
    <ChangeButton change={reclaim(of)} label={`Give back now what ${of.worker} held`}>
      Give back now
    </ChangeButton>
  );
}

export function Workers() {
  const { pollSettings, now } = useDashboard();
  const { data, error } = usePoll<ApiWorkers>('workers', {}, pollSettings);
  return (
    <section class="panel list workers" aria-label="Workers">
      <header>
        <h2>Workers</h2>
      </header>
      {error && <Problem what="the workers" error={error} stale={!!data} />}
      {data?.gone.map((gone) => (
        <p key={gone.worker} class="problem with-button">
          <span>{describeGone(gone, now)}</span>
          <GiveBack of={gone} />
        </p>
      ))}
      {data?.items.length === 0 && (
        <Empty title="No live worker">No process is delivering messages.</Empty>
      )}
      {!!data?.items.length && (
        <table>
          <thead>
            <tr>
              {['Name', 'Release', 'Started', 'Seen', 'Running', 'Topics'].map((name) => (
                <th class={{ Name: 'id', Topics: 'rule' }[name]}>{name}</th>
              ))}
            </tr>
          </thead>
          <tbody>
            {data.items.map((worker) => (
              <tr key={worker.name + worker.startedAt}>
                <th scope="row" class="id" title={worker.name}>
                  {worker.name}
                </th>
                <td data-label="Release" class="name">
                  {worker.release ?? <span class="zero">–</span>}
                </td>
                <td data-label="Started" title={worker.startedAt}>
                  {formatRelative(worker.startedAt, now)}
                </td>
                <td data-label="Seen" title={worker.seenAt}>
                  {formatRelative(worker.seenAt, Math.max(now, Date.parse(worker.seenAt)))}
                </td>
                <td data-label="Running">{formatCount(worker.running)}</td>
                <td class="rule">
                  {worker.topics.includes('*')
                    ? 'All topics'
                    : worker.topics.join(', ') || 'No topics'}
                </td>
              </tr>
            ))}
          </tbody>
        </table>
      )}
    </section>
  );
}
