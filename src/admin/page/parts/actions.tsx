import { useState } from 'preact/hooks';
import type { ApiMessage } from '../../api/api.types.js';
import { cancel, remove, setMessagePaused } from '../lib/changes.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatRelative } from '../lib/format.js';
import { reschedule, retry, runNow } from '../lib/moves.js';

const MINUTE = 60_000;
const PRESETS = { 'In 15m': 15 * MINUTE, 'In 1h': 60 * MINUTE, 'In 1d': 24 * 60 * MINUTE };

export function Actions({ of, onDeleted }: { of: ApiMessage; onDeleted: () => void }) {
  const { applyChange, zone } = useDashboard();
  const [moving, setMoving] = useState(false);
  const dead = of.state === 'dead';
  const running = of.state === 'running';

  return (
    <div class="actions">
      <div class="buttons">
        <button
          class="primary"
          disabled={running || !!of.paused}
          onClick={() => {
            void applyChange(dead ? retry(of) : runNow(of));
          }}
        >
          {dead ? 'Retry' : 'Run now'}
        </button>
        <button disabled={running} aria-expanded={moving} onClick={() => setMoving(!moving)}>
          Reschedule
        </button>
        {(of.paused || !dead) && (
          <button
            onClick={() => {
              void applyChange(setMessagePaused(of.id, !of.paused));
            }}
          >
            {of.paused ? 'Resume' : 'Pause'}
          </button>
        )}
        {of.hasSteps && (
          <button
            class="danger"
            disabled={of.cancelled && !dead}
            onClick={() => {
              void applyChange(cancel(of));
            }}
          >
            Cancel
          </button>
        )}
        <button
          class="danger"
          onClick={() => {
            void applyChange(remove(of)).then((applied) => {
              if (applied) onDeleted();
            });
          }}
        >
          Delete
        </button>
      </div>
      {running && (
        <p class="muted">
          {of.strandedUntil
            ? 'It cannot be moved until it is given back, which the Workers view offers.'
            : 'It cannot be moved while it runs. Deleting it aborts the run.'}
        </p>
      )}
      {moving && !running && <Reschedule key={zone} of={of} onDone={() => setMoving(false)} />}
    </div>
  );
}

function Reschedule({ of, onDone }: { of: ApiMessage; onDone: () => void }) {
  const { applyChange, now, zone } = useDashboard();
  const utc = zone === 'UTC';
  const [text, setText] = useState(() => toWallTime(Math.max(now, Date.parse(of.dueAt)), utc));
  const at = new Date(utc ? `${text}Z` : text);
  const valid = text !== '' && !Number.isNaN(at.getTime());

  const submit = (event: Event) => {
    event.preventDefault();
    if (!valid) return;
    void applyChange(reschedule(of, at, now)).then((applied) => {
      if (applied) onDone();
    });
  };

  return (
    <form onSubmit={submit}>
      <label for="new-time">
        {of.schedule ? 'Next occurrence' : 'New time'} ({zone})
        {valid && <span class="muted"> {formatRelative(at.toISOString(), now)}</span>}
      </label>
      <div class="buttons">
        <input
          id="new-time"
          type="datetime-local"
          step="1"
          max="9999-12-29T00:00"
          required
          value={text}
          onInput={(event) => setText(event.currentTarget.value)}
        />
        {Object.entries(PRESETS).map(([name, ms]) => (
          <button type="button" onClick={() => setText(toWallTime(now + ms, utc))}>
            {name}
          </button>
        ))}
        <button class="primary">Save</button>
      </div>
      {of.schedule && <p class="muted">The occurrences before it are dropped.</p>}
    </form>
  );
}

/** Formats a time as the value of a `datetime-local` input. */
function toWallTime(at: number, utc: boolean): string {
  const offset = utc ? 0 : new Date(at).getTimezoneOffset() * MINUTE;
  return new Date(at - offset).toISOString().slice(0, 19);
}
