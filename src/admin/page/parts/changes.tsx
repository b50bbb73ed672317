import { useEffect, useRef, useState } from 'preact/hooks';
import type { ApiDeadChange } from '../../api/api.types.js';
import { request, toQuery } from '../lib/api.js';
import type { Change } from '../lib/dashboard.js';
import { formatCount } from '../lib/format.js';
import { Dialog } from './common.js';

const TOAST_TIME = 5_000;
const MESSAGES_PER_REQUEST = 500;

interface Toast {
  text: string;
  failed?: boolean;
  progress?: { value: number; max: number };
}

type Question = NonNullable<Change['question']> & { answer: (yes: boolean) => void };

/**
 * Provides the function that applies a `Change`: it asks for confirmation if the change has a
 * `question`, sends it, and shows the result in a toast. Also returns the dialog and the toast.
 */
export function useChanges(onChanged: () => void) {
  const [question, setQuestion] = useState<Question>();
  const [toast, setToast] = useState<Toast>();
  const underWay = useRef(new Set<string>()).current;

  // A failure stays until it is dismissed.
  useEffect(() => {
    if (!toast || toast.failed || toast.progress) return;
    const timer = setTimeout(() => setToast(undefined), TOAST_TIME);
    return () => clearTimeout(timer);
  }, [toast]);

  async function applyChange(given: Change | Promise<Change>) {
    let change: Change;
    try {
      change = await given;
    } catch (error) {
      setToast({ text: (error as Error).message, failed: true });
      return false;
    }
    const { route, fields, question } = change;
    if (question) {
      const yes = await new Promise<boolean>((answer) => setQuestion({ ...question, answer }));
      setQuestion(undefined);
      if (!yes) return false;
    }

    // A double click must not send it twice.
    const key = `${route}?${toQuery(fields)}`;
    if (underWay.has(key)) return false;
    underWay.add(key);
    const result = await send(change, setToast);
    setToast(result);
    underWay.delete(key);
    onChanged();
    return !result.failed;
  }

  return {
    applyChange,
    question: question && <Confirm {...question} />,
    toast: (
      <div role="status">
        {toast && (
          <p class={toast.failed ? 'toast failed' : 'toast'}>
            {toast.progress && <progress aria-label="Progress" {...toast.progress} />}
            <span>{toast.text}</span>
            <button onClick={() => setToast(undefined)}>Dismiss</button>
          </p>
        )}
      </div>
    ),
  };
}

/** Sends a change, in parts if it has a `total`, and returns the toast that says how it ended. */
async function send(change: Change, onProgress: (toast: Toast) => void): Promise<Toast> {
  const { method = 'POST', route, fields, body, total } = change;
  const sum = { count: 0, expired: 0 };
  let cursor: string | undefined;
  let left = total ?? 1;
  try {
    do {
      const limit = Math.min(left, MESSAGES_PER_REQUEST);
      if (total) {
        const progress = { value: total - left, max: total };
        onProgress({ text: `${formatCount(total - left)} of ${formatCount(total)}`, progress });
      }
      const part = total ? { ...fields, cursor, limit: String(limit) } : fields;
      const answer = await request<Partial<ApiDeadChange> | undefined>(method, route, part, body);
      sum.count += answer?.count ?? 0;
      sum.expired += answer?.expired ?? 0;
      cursor = answer?.cursor ?? undefined;
      left -= limit;
    } while (cursor && left > 0);
    return { text: change.done(sum) };
  } catch (error) {
    const before = sum.count > 0 ? `It stopped after ${formatCount(sum.count)}. ` : '';
    return { text: before + (error as Error).message, failed: true };
  }
}

function Confirm({ title, detail, confirm, decline = 'Cancel', danger, answer }: Question) {
  return (
    <Dialog class="question" label={title} onClose={() => answer(false)}>
      <h2>{title}</h2>
      <p>{detail}</p>
      <div class="buttons">
        <button onClick={() => answer(false)}>{decline}</button>
        <button class={danger ? 'primary danger' : 'primary'} onClick={() => answer(true)}>
          {confirm}
        </button>
      </div>
    </Dialog>
  );
}
