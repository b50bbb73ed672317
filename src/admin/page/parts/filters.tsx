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
      <select
        aria-label="Order"
        value={pageState.order ?? ''}
        onChange={(event) => navigate({ ...pageState, order: event.currentTarget.value })}
      >
        <option value="">Usual order</option>
        <option value="time">By time</option>
        <option value="id">By id</option>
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

/** The search fields for a key, a tag and an id. */
export function Search() {
  return (
    <>
      <SearchField name="key" label="Key" class="short" />
      <SearchField name="tag" label="Tag" class="short" />
      <SearchField name="idPrefix" label="Id begins with" isMain />
    </>
  );
}

/** A text field that is bound to the address. The key `/` goes to the view's main one. */
export function SearchField(props: {
  name: 'key' | 'idPrefix' | 'tag' | 'search';
  label: string;
  class?: string;
  isMain?: boolean;
}) {
  const { name, label, isMain } = props;
  const { pageState, navigate } = useDashboard();
  const input = useRef<HTMLInputElement>(null);
  useEffect(() => {
    if (!isMain) return;
    const focus = (event: KeyboardEvent) => {
      if (event.key !== '/' || (event.target as Element).matches('input, textarea')) return;
      event.preventDefault();
      input.current?.focus();
    };
    addEventListener('keydown', focus);
    return () => removeEventListener('keydown', focus);
  }, []);

  const search = (text: string) =>
    navigate({ ...pageState, match: undefined, group: undefined, [name]: text }, { replace: true });
  return (
    <input
      ref={input}
      type="search"
      class={props.class}
      aria-label={label}
      aria-keyshortcuts={isMain ? '/' : undefined}
      placeholder={isMain ? `${label}…` : label}
      autocapitalize="off"
      spellcheck={false}
      value={pageState[name] ?? ''}
      onInput={(event) => search(event.currentTarget.value)}
    />
  );
}
