import { useEffect, useRef } from 'preact/hooks';
import type { ApiTopic } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { Choice } from './common.js';

export function Filters({ topics }: { topics: ApiTopic[] }) {
  const { place, go } = useDashboard();
  return (
    <div class="filters">
      <Choice
        label="State"
        options={[
          ['', 'All'],
          ['scheduled', 'Scheduled'],
          ['overdue', 'Overdue'],
          ['retrying', 'Retrying'],
          ['running', 'Running'],
          ['dead', 'Dead'],
        ]}
        value={place.state ?? ''}
        onChange={(state) => go({ ...place, state })}
      />
      <TopicChoice topics={topics} />
      <select
        aria-label="Priority"
        value={place.priority ?? ''}
        onChange={(event) => go({ ...place, priority: event.currentTarget.value })}
      >
        <option value="">All priorities</option>
        <option value="high">High</option>
        <option value="normal">Normal</option>
        <option value="low">Low</option>
      </select>
      <Search />
    </div>
  );
}

export function TopicChoice({ topics }: { topics: { topic: string }[] }) {
  const { place, go } = useDashboard();
  // The chosen topic stays on offer after its last message has gone.
  const names = new Set([
    ...topics.map(({ topic }) => topic),
    ...(place.topic ? [place.topic] : []),
  ]);

  return (
    <select
      aria-label="Topic"
      value={place.topic ?? ''}
      onChange={(event) => go({ ...place, topic: event.currentTarget.value })}
    >
      <option value="">All topics</option>
      {[...names].map((name) => (
        <option key={name} value={name}>
          {name}
        </option>
      ))}
    </select>
  );
}

/** By key, and by the start of an id. */
export function Search() {
  const { place, go } = useDashboard();
  const search = useRef<HTMLInputElement>(null);
  useEffect(() => {
    const focusSearch = (event: KeyboardEvent) => {
      if (event.key !== '/' || (event.target as Element).matches('input, textarea')) return;
      event.preventDefault();
      search.current?.focus();
    };
    addEventListener('keydown', focusSearch);
    return () => removeEventListener('keydown', focusSearch);
  }, []);

  return (
    <>
      <input
        type="search"
        class="key"
        aria-label="Key"
        placeholder="Key"
        autocapitalize="off"
        spellcheck={false}
        value={place.key ?? ''}
        onInput={(event) => go({ ...place, key: event.currentTarget.value }, { replace: true })}
      />
      <input
        ref={search}
        type="search"
        aria-label="Id begins with"
        aria-keyshortcuts="/"
        placeholder="Id begins with…"
        autocapitalize="off"
        spellcheck={false}
        value={place.idPrefix ?? ''}
        onInput={(event) =>
          go({ ...place, idPrefix: event.currentTarget.value }, { replace: true })
        }
      />
    </>
  );
}
