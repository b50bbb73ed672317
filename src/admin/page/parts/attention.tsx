import { useState } from 'preact/hooks';
import type { ApiAttention, ApiConcern } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatRelative, formatSpan } from '../lib/format.js';
import type { PageState } from '../lib/page-state.js';
import { usePoll } from '../lib/poll.js';
import { inWords } from '../lib/reasons.js';
import { Link, Problem } from './common.js';
import { describeGone, GiveBack } from './workers.js';

const SHOWN = 6;
const KINDS = {
  gone: 'Worker gone',
  failing: 'Failing',
  retrying: 'Retrying',
  stepRetrying: 'Step failing',
  undeclared: 'Undeclared',
  overdue: 'Overdue',
  unattended: 'Unattended',
  dead: 'New dead',
};

/** The panel that lists the problems that need an operator's attention. */
export function Attention() {
  const { pollSettings, now } = useDashboard();
  const { data, error } = usePoll<ApiAttention>('attention', {}, pollSettings);
  const [showsAll, setShowsAll] = useState(false);
  const items = data?.items ?? [];
  let title = data ? 'Nothing needs attention' : 'Looking for trouble…';
  if (items.length > 0) title = 'Needs attention';
  else if (error) title = 'Cannot tell what needs attention';
  return (
    <section class="panel attention" aria-label="Attention">
      <header>
        <h2 class={items.length > 0 || error ? '' : 'muted'}>{title}</h2>
        {items.length > SHOWN && (
          <button aria-expanded={showsAll} onClick={() => setShowsAll(!showsAll)}>
            {showsAll ? 'Show fewer' : `Show all ${items.length}`}
          </button>
        )}
      </header>
      {error && <Problem what="what needs attention" error={error} stale={!!data} />}
      <ul>
        {items.slice(0, showsAll ? undefined : SHOWN).map((concern) => {
          const { to, text, detail } = describe(concern, now);
          // The error is that of one message, and the others may have failed differently.
          const isSample = 'count' in concern && concern.count > 1;
          return (
            <li key={`${concern.kind} ${subjectOf(concern)}`}>
              <Link to={to}>
                <span class={`status ${concern.kind}`}>{KINDS[concern.kind]}</span>{' '}
                <span>{text}</span>{' '}
                <span class="detail">
                  {detail && isSample && (concern.kind === 'dead' ? 'Latest: ' : 'For example: ')}
                  <code>{detail}</code>
                </span>
              </Link>
              {concern.kind === 'gone' && <GiveBack of={concern} />}
            </li>
          );
        })}
      </ul>
    </section>
  );
}

function subjectOf(concern: ApiConcern): string {
  if ('worker' in concern) return concern.worker;
  return 'id' in concern ? concern.id : concern.topic;
}

function describe(
  concern: ApiConcern,
  now: number,
): { to: PageState; text: string; detail?: string } {
  const { topic } = concern;
  switch (concern.kind) {
    case 'gone':
      return { to: { view: 'workers' }, text: describeGone(concern, now) };
    case 'failing':
      return {
        to: { id: concern.id },
        text: `The schedule ${concern.id} failed ${formatRelative(concern.at, now)}.`,
        detail: concern.error,
      };
    case 'retrying':
      return {
        to: { topic, state: 'retrying' },
        text: `${counted(concern.count, 'message')} of ${topic} failed, and will be tried again.`,
        detail: concern.error,
      };
    case 'stepRetrying':
      return {
        to: { id: concern.id },
        text: `In ${concern.partial ? 'at least ' : ''}${counted(concern.count, 'message')} of ${topic}, a step or an undo failed, and will be tried again.`,
        detail: concern.error,
      };
    case 'undeclared':
      if (concern.subscriber !== undefined) {
        const text = `No live worker has the subscriber ${concern.subscriber} of ${topic}, so its copies pile up.`;
        return { to: { topic }, text };
      }
      return { to: { id: concern.id }, text: `No live worker declares the schedule of ${topic}.` };
    case 'dead':
      return {
        to: { view: 'dead', topic },
        text: `${concern.partial ? 'At least ' : ''}${counted(concern.count, 'message')} of ${topic} died in the last day.`,
        detail: concern.error,
      };
    default: {
      const late = `${topic} has ${counted(concern.count, 'message')} waiting, for up to ${formatSpan(now - Date.parse(concern.since))}.`;
      let why = '';
      if (concern.kind === 'unattended') why = ' No live worker takes it.';
      else if (concern.paused) why = ' It is paused.';
      else if (concern.waitsFor.length > 0) {
        why = ` The oldest waits for ${inWords(concern.waitsFor)}.`;
      }
      return { to: { topic, state: 'overdue' }, text: late + why };
    }
  }
}
