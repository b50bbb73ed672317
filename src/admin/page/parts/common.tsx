import type { ComponentChildren } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import type { ApiMessage, ApiRow, WaitReason } from '../../api/api.types.js';
import { useDashboard, type Change } from '../lib/dashboard.js';
import { formatRelative, formatTime } from '../lib/format.js';
import { arriveAt, hrefOf, type PageState } from '../lib/page-state.js';
import { reveal } from '../lib/reveal.js';

/** A message that waits for one of these is where it should be, and is not late. */
const AS_PLANNED: WaitReason[] = ['steps', 'stepRetry', 'undoRetry', 'batch'];
/** Of a very long id, only this many characters at each end are shown. */
const ID_END = 40;

interface Parent {
  children: ComponentChildren;
}

/** Shows a time in the chosen zone, and relative to now. Its tooltip shows it in UTC. */
export function Time({ at }: { at: string }) {
  const { now, zone } = useDashboard();
  return (
    <time dateTime={at} title={at}>
      <span class="absolute">{formatTime(at, zone, 'full')}</span>{' '}
      <span class="relative">{formatRelative(at, now)}</span>
    </time>
  );
}

/** Shows a message's state, with `scheduled` refined to retrying, overdue, waiting or paused. */
export function Status({ of, receivedAt }: { of: ApiRow | ApiMessage; receivedAt: number }) {
  // Use the time at which the message was read, because it may have been delivered since.
  const readAt = receivedAt + useDashboard().skew;
  let status: string = of.state;
  if (of.state === 'scheduled' && of.attempts > 0) status = 'retrying';
  if (of.nextAttemptAt && readAt - Date.parse(of.nextAttemptAt) > 1000) status = 'overdue';
  if ('waitsFor' in of && AS_PLANNED.some((each) => of.waitsFor.includes(each))) status = 'waiting';
  if (of.state === 'scheduled' && of.paused) status = 'paused';
  if (of.strandedUntil) return <span class="status gone">Worker gone</span>;
  return <span class={`status ${status}`}>{status}</span>;
}

export function Link(
  props: Parent & { to: PageState; class?: string; label?: string; current?: boolean },
) {
  const { pageState, navigate } = useDashboard();
  const to = arriveAt(props.to, pageState);
  const follow = (event: MouseEvent) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    navigate(to);
    if (!to.id) reveal(to);
  };
  return (
    <a
      href={hrefOf(to)}
      class={props.class}
      aria-label={props.label}
      aria-current={props.current ? 'page' : undefined}
      onClick={follow}
    >
      {props.children}
    </a>
  );
}

/** A link that opens a message, and leaves the view behind it as it is. */
export function MessageLink({ id, attempt }: { id: string; attempt?: string }) {
  const { pageState } = useDashboard();
  const isLong = id.length > 2 * ID_END;
  return (
    <Link to={{ ...pageState, id, attempt }} label={isLong ? id : undefined}>
      {isLong ? `${id.slice(0, ID_END)}…${id.slice(-ID_END)}` : id}
    </Link>
  );
}

/** The cell that names a row's message, and opens it. */
export function IdCell({
  id,
  attempt,
  of,
  children,
}: Partial<Parent> & { id: string; attempt?: string; of?: { key: string | null } }) {
  const { pageState } = useDashboard();
  const key = of?.key ?? null;
  return (
    <th scope="row" class="id" title={id}>
      {children}
      <MessageLink id={id} attempt={attempt} />
      {key !== null && (
        <Link class="tag" to={{ ...pageState, key }} label={`Key ${key}`}>
          {key}
        </Link>
      )}
    </th>
  );
}

/** A button that applies a change. A read-only dashboard does not show it. */
export function ChangeButton(props: Parent & { change: Change; label?: string; class?: string }) {
  const { readOnly, applyChange } = useDashboard();
  if (readOnly) return null;
  return (
    <button
      class={props.class}
      aria-label={props.label}
      onClick={() => {
        void applyChange(props.change);
      }}
    >
      {props.children}
    </button>
  );
}

/** Links each tag to the messages and the history that have it. */
export function Tags({ tags }: { tags: string[] }) {
  return (
    <>
      {tags.map((tag) => (
        <Link key={tag} class="tag" to={{ tag }} label={`Tag ${tag}`}>
          {tag}
        </Link>
      ))}
    </>
  );
}

export function Choice<T extends string>(props: {
  label: string;
  options: [value: T, text: string][];
  value: T;
  onChange: (value: T) => void;
}) {
  return (
    <div class="choice" role="group" aria-label={props.label}>
      {props.options.map(([value, text]) => (
        <button aria-pressed={value === props.value} onClick={() => props.onChange(value)}>
          {text}
        </button>
      ))}
    </div>
  );
}

export function Empty({ title, children }: Partial<Parent> & { title: string }) {
  return (
    <div class="empty">
      <strong>{title}</strong>
      {children}
    </div>
  );
}

export function Problem({ what, error, stale }: { what: string; error: Error; stale: boolean }) {
  return (
    <p class="problem" role="alert">
      <strong>
        Cannot {stale ? 'update' : 'load'} {what}.
      </strong>{' '}
      {error.message}
    </p>
  );
}

/** A native modal dialog, which traps the focus, closes on Escape, and then restores the focus. */
export function Dialog(props: Parent & { class: string; label: string; onClose: () => void }) {
  const ref = useRef<HTMLDialogElement>(null);
  useLayoutEffect(() => {
    const dialog = ref.current;
    dialog?.showModal();
    return () => dialog?.close();
  }, []);

  // The content fills the dialog, so a press on the dialog itself is on its backdrop.
  const closeOutside = (event: Event) => {
    if (event.target === ref.current) props.onClose();
  };
  return (
    <dialog
      ref={ref}
      class={props.class}
      aria-label={props.label}
      // `close` comes a frame after Escape, and would undo a key pressed in between.
      onCancel={props.onClose}
      // Ignore the `close` event of an unmounted dialog, because another may have replaced it.
      onClose={() => {
        if (ref.current?.isConnected) props.onClose();
      }}
      onPointerDown={closeOutside}
    >
      <div>{props.children}</div>
    </dialog>
  );
}

/** One line of a description list, left out when there is nothing to say. */
export function Fact({ name, children }: Parent & { name: string }) {
  if (!children) return null;
  return (
    <>
      <dt>{name}</dt>
      <dd>{children}</dd>
    </>
  );
}
