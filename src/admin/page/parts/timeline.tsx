import { useState } from 'preact/hooks';
import type { ApiMessage } from '../../api/api.types.js';
import { notify } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { TimelineEntries } from './timeline-entries.js';

/** Shows the timeline of a stored message with steps, and sends it notices. */
export function Timeline({ of }: { of: ApiMessage }) {
  const { readOnly } = useDashboard();
  const isEnding = of.cancelled || of.undoing;
  const open = of.timeline.findLast((entry) => entry.kind === 'waitFor' && entry.isOpen);
  const names = open?.kind === 'waitFor' ? open.notices : [];
  return (
    <section aria-label="Steps">
      <h3>Steps</h3>
      <TimelineEntries of={of.timeline} isOver={isEnding} />
      {!readOnly && !isEnding && <NoticeForm key={names.join()} id={of.id} names={names} />}
    </section>
  );
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

function NoticeForm({ id, names }: { id: string; names: string[] }) {
  const { applyChange } = useDashboard();
  const [name, setName] = useState(names[0] ?? '');
  const [text, setText] = useState('');
  const [problem, setProblem] = useState(false);
  const submit = (event: Event) => {
    event.preventDefault();
    const json = text.trim() || undefined;
    const isValid = json === undefined || isJson(json);
    setProblem(!isValid);
    if (!isValid) return;
    // The form is emptied, so that a second press of Enter has nothing to send.
    void applyChange(notify(id, name, json)).then((applied) => {
      if (!applied) return;
      setName('');
      setText('');
    });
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
