import { useEffect, useRef } from 'preact/hooks';
import type { ApiTopic } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { Choice } from './common.js';

export function Filters({ topics }: { topics: ApiTopic[] }) {
  const { pageState, navigate } = useDashboard();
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
        value={pageState.state ?? ''}
        onChange={(state) => navigate({ ...pageState, state })}
      />
      <TopicChoice topics={topics} />
      <select
        aria-label="Priority"
        value={pageState.priority ?? ''}
        onChange={(event) => navigate({ ...pageState, priority: event.currentTarget.value })}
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
  const { pageState, navigate } = useDashboard();
  // The chosen topic stays in the list after its last message has gone.
  const names = new Set([
    ...topics.map(({ topic }) => topic),
    ...(pageState.topic ? [pageState.topic] : []),
  ]);

  return (
    <select
      aria-label="Topic"
      value={pageState.topic ?? ''}
      onChange={(event) => navigate({ ...pageState, topic: event.currentTarget.value })}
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

/** The search fields for a key and for the prefix of an id. */
export function Search() {
  const { pageState, navigate } = useDashboard();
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
        value={pageState.key ?? ''}
        onInput={(event) =>
          navigate({ ...pageState, key: event.currentTarget.value }, { replace: true })
        }
      />
      <input
        ref={search}
        type="search"
        aria-label="Id begins with"
        aria-keyshortcuts="/"
        placeholder="Id begins with…"
        autocapitalize="off"
        spellcheck={false}
        value={pageState.idPrefix ?? ''}
        onInput={(event) =>
          navigate({ ...pageState, idPrefix: event.currentTarget.value }, { replace: true })
        }
      />
    </>
  );
}
