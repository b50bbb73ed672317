import { useState } from 'preact/hooks';
import type { ApiTimelineEntry, ApiValue } from '../../api/api.types.js';
import { counted, formatCount } from '../lib/format.js';
import { Link, Time } from './common.js';
import { Value } from './payload.js';

type Failure = Extract<ApiTimelineEntry, { kind: 'failure' }>;
type Wait = Extract<ApiTimelineEntry, { isOpen: boolean }>;

const SHOWN = 50;
const KINDS = {
  step: 'Step',
  sleep: 'Sleep',
  waitFor: 'Wait',
  children: 'Children',
  notice: 'Notice',
  cancel: 'Cancel requested',
  undoing: 'Undos began',
  undo: 'Undone',
};
const ENDS = {
  time: 'Ended at its time',
  notice: 'Ended by a notice',
  timeout: 'Ended by its timeout',
  children: 'Ended with its last child',
  runNow: 'Ended early by Run now',
};

/** Lists a timeline. `isOver` says that its run has ended, or goes forward no more. */
export function TimelineEntries({ of, isOver }: { of: ApiTimelineEntry[]; isOver: boolean }) {
  const [showsAll, setShowsAll] = useState(false);
  const hidden = showsAll ? 0 : Math.max(0, of.length - SHOWN);
  return (
    <>
      {hidden > 0 && (
        <button onClick={() => setShowsAll(true)}>Show the {formatCount(hidden)} before</button>
      )}
      <ol class="timeline">
        {of.slice(hidden).map((entry, index) => (
          <li key={hidden + index} class={classOf(entry)}>
            <p>
              <span class="muted">{labelOf(entry)}</span> <strong>{entry.name}</strong>{' '}
              <Time at={entry.at} />
            </p>
            <Details of={entry} isOver={isOver} />
          </li>
        ))}
      </ol>
    </>
  );
}

function labelOf(entry: ApiTimelineEntry): string {
  if (entry.kind !== 'failure') return KINDS[entry.kind];
  return `Try ${formatCount(entry.attempt)} failed ${entry.isUndo ? 'to undo' : 'in'}`;
}

function classOf(entry: ApiTimelineEntry): string | undefined {
  if (entry.kind === 'step' || entry.kind === 'undo') return 'done';
  if (entry.kind === 'undoing') return 'failed';
  if (entry.kind === 'failure') return entry.retryAt || entry.isForgotten ? 'retried' : 'failed';
  return 'isOpen' in entry && entry.isOpen ? 'open' : undefined;
}

function Details({ of, isOver }: { of: ApiTimelineEntry; isOver: boolean }) {
  const shown = (value: ApiValue | null) => value && <Value {...value} />;
  switch (of.kind) {
    case 'step':
      return shown(of.result);
    case 'notice': {
      const untaken = isOver ? 'No wait took it.' : 'No wait has taken it yet.';
      return (
        <>
          <p>{of.takenBy === null ? untaken : `Taken by ${of.takenBy}.`}</p>
          {shown(of.value)}
        </>
      );
    }
    case 'failure':
      return <FailureDetails of={of} />;
    case 'undoing':
      return <p class="cause">{of.error.message}</p>;
    case 'cancel':
    case 'undo':
      return null;
    default:
      return <WaitDetails of={of} isOver={isOver} />;
  }
}

function FailureDetails({ of }: { of: Failure }) {
  return (
    <>
      <p class="cause">{of.error.message}</p>
      <NextTry of={of} />
      {of.omitted > 0 && (
        <p class="muted">Not shown: {counted(of.omitted, 'failure')} before this one.</p>
      )}
    </>
  );
}

function NextTry({ of: { isForgotten, isUndo, isPending, retryAt } }: { of: Failure }) {
  if (isForgotten) return <p>Forgotten, so that the {isUndo ? 'undo' : 'step'} can run again.</p>;
  if (!retryAt) return <p>This was its last try.</p>;
  return (
    <p class={isPending ? undefined : 'muted'}>
      {isPending ? 'Next try' : 'The next try was set for'} <Time at={retryAt} />
    </p>
  );
}

function WaitDetails({ of, isOver }: { of: Wait; isOver: boolean }) {
  const ended = of.endedAt && (
    <p>
      {of.endedBy ? ENDS[of.endedBy] : 'Ended'}, <Time at={of.endedAt} />
    </p>
  );
  if (of.kind === 'children') {
    const count = of.acked + of.failed;
    return (
      <>
        <p>
          <progress aria-label="Children that have ended" value={count} max={of.count} />{' '}
          {`${formatCount(of.acked)} of ${counted(of.count, 'message')} acked, ${formatCount(of.failed)} failed. `}
          <Link class="more" to={{ view: isOver ? 'history' : '', idPrefix: of.idPrefix }}>
            Show them
          </Link>
        </p>
        {ended}
      </>
    );
  }
  if (ended) return ended;
  if (isOver) return <p>Dropped before it ended.</p>;
  return (
    <p>
      {of.kind === 'waitFor' ? `For ${of.notices.join(' or ')}, until` : 'Until'}{' '}
      <Time at={of.until} />
    </p>
  );
}
