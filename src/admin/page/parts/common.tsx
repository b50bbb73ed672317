import type { ComponentChildren } from 'preact';
import { useLayoutEffect, useRef } from 'preact/hooks';
import type { ApiMessage, ApiRow, WaitReason } from '../../api/api.types.js';
import { useDashboard } from '../lib/dashboard.js';
import { formatRelative, formatTime } from '../lib/format.js';
import { hrefOf, type PageState } from '../lib/page-state.js';

const OF_STEPS: WaitReason[] = ['steps', 'stepRetry', 'undoRetry'];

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
  if ('waitsFor' in of && OF_STEPS.some((each) => of.waitsFor.includes(each))) status = 'waiting';
  if (of.state === 'scheduled' && of.paused) status = 'paused';
  return <span class={`status ${status}`}>{status}</span>;
}

export function Link(
  props: Parent & { to: PageState; class?: string; label?: string; current?: boolean },
) {
  const { navigate } = useDashboard();
  const follow = (event: MouseEvent) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    navigate(props.to);
    // On a small screen, the list that this has just filtered is out of sight.
    const list = props.to.state && !props.to.id && document.querySelector('.messages');
    if (list && list.getBoundingClientRect().top > innerHeight * 0.75) list.scrollIntoView();
  };
  return (
    <a
      href={hrefOf(props.to)}
      class={props.class}
      aria-label={props.label}
      aria-current={props.current ? 'page' : undefined}
      onClick={follow}
    >
      {props.children}
    </a>
  );
}

/** The cell that names a row's message, and opens it. */
export function IdCell({
  id,
  of,
  children,
}: Partial<Parent> & { id: string; of?: { key: string | null } }) {
  const { pageState } = useDashboard();
  const key = of?.key ?? null;
  return (
    <th scope="row" class="id" title={id}>
      {children}
      <Link to={{ ...pageState, id }}>{id}</Link>
      {key !== null && (
        <Link class="tag" to={{ ...pageState, key }} label={`Key ${key}`}>
          {key}
        </Link>
      )}
    </th>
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
