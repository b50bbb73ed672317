import { useState } from 'preact/hooks';
import type { ApiMessage, ApiTimelineEntry, ApiValue } from '../../api/api.types.js';
import { notify } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { counted, formatCount } from '../lib/format.js';
import { Link, Time } from './common.js';
import { Value } from './payload.js';

const SHOWN = 50;
const KINDS = {
  step: 'Step',
  sleep: 'Sleep',
  waitFor: 'Wait',
  children: 'Children',
  notice: 'Notice',
};

/** Shows the journal of a message with steps: its finished steps, its waits and its notices. */
export function Timeline({ of }: { of: ApiMessage }) {
  const { readOnly } = useDashboard();
  const [showsAll, setShowsAll] = useState(false);
  const hidden = showsAll ? 0 : Math.max(0, of.timeline.length - SHOWN);
  const open = of.timeline.findLast((entry) => entry.kind === 'waitFor' && entry.isOpen);
  const names = open?.kind === 'waitFor' ? open.notices : [];
  return (
    <section aria-label="Steps">
      <h3>Steps</h3>
      {hidden > 0 && (
        <button onClick={() => setShowsAll(true)}>Show the {formatCount(hidden)} before</button>
      )}
      <ol class="timeline">
        {of.timeline.slice(hidden).map((entry, index) => (
          <li key={hidden + index} class={'isOpen' in entry && entry.isOpen ? 'open' : entry.kind}>
            <p>
              <span class="muted">{KINDS[entry.kind]}</span> <strong>{entry.name}</strong>{' '}
              <Time at={entry.at} />
            </p>
            <Details of={entry} />
          </li>
        ))}
      </ol>
      {of.progress && (
        <div role="group" aria-label="Progress">
          <h4>Progress</h4>
          <Value {...of.progress} />
        </div>
      )}
      {!readOnly && <NoticeForm key={names.join()} id={of.id} names={names} />}
    </section>
  );
}

function Details({ of }: { of: ApiTimelineEntry }) {
  const shown = (value: ApiValue | null) => value && <Value {...value} />;
  if (of.kind === 'step') return shown(of.result);
  if (of.kind === 'notice') {
    return (
      <>
        <p>{of.takenBy === null ? 'No wait has taken it yet.' : `Taken by ${of.takenBy}.`}</p>
        {shown(of.value)}
      </>
    );
  }
  const ended = of.endedAt && (
    <p>
      Ended <Time at={of.endedAt} />
    </p>
  );
  if (of.kind === 'children') {
    const left = of.count - of.acked - of.failed;
    return (
      <>
        <p>
          <progress aria-label="Children that have ended" value={of.count - left} max={of.count} />{' '}
          {`${formatCount(of.acked)} of ${counted(of.count, 'message')} acked, ${formatCount(of.failed)} failed. `}
          <Link class="more" to={{ idPrefix: of.idPrefix }}>
            Show them
          </Link>
        </p>
        {ended}
      </>
    );
  }
  return (
    ended || (
      <p>
        {of.kind === 'waitFor' ? `For ${of.notices.join(' or ')}, until` : 'Until'}{' '}
        <Time at={of.until} />
      </p>
    )
  );
}

function NoticeForm({ id, names }: { id: string; names: string[] }) {
  const { applyChange } = useDashboard();
  const [name, setName] = useState(names[0] ?? '');
  const [text, setText] = useState('');
  const [problem, setProblem] = useState(false);
  const submit = (event: Event) => {
    event.preventDefault();
    try {
      const value: unknown = text.trim() ? JSON.parse(text) : undefined;
      setProblem(false);
      void applyChange(notify(id, name, value));
    } catch {
      setProblem(true);
    }
  };
  return (
    <form class="buttons notify" onSubmit={submit}>
      <input
        aria-label="Name of a notice"
        placeholder="Name of a notice"
        list="notices"
        required
        value={name}
        onInput={(event) => setName(event.currentTarget.value)}
      />
      <datalist id="notices">
        {names.map((each) => (
          <option value={each} />
        ))}
      </datalist>
      <input
        aria-label="Its value, as JSON"
        placeholder="Its value, as JSON"
        value={text}
        onInput={(event) => setText(event.currentTarget.value)}
      />
      <button>Send notice</button>
      {problem && (
        <p class="problem" role="alert">
          The value is not JSON. Put text in double quotes.
        </p>
      )}
    </form>
  );
}
