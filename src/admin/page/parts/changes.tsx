import { useEffect, useRef, useState } from 'preact/hooks';
import { request, toQuery } from '../lib/api.js';
import type { Change } from '../lib/dashboard.js';
import { formatCount } from '../lib/format.js';
import { Dialog } from './common.js';

const TOAST_TIME = 5_000;

type ChangeResponse = { count?: number; cursor?: string | null };
type Question = NonNullable<Change['question']> & { answer: (yes: boolean) => void };

/**
 * Provides the function that applies a `Change`: it asks for confirmation if the change has a
 * `question`, sends it, and shows the result in a toast. Also returns the dialog and the toast.
 */
export function useChanges(onChanged: () => void) {
  const [question, setQuestion] = useState<Question>();
  const [toast, setToast] = useState<{
    text: string;
    failed?: boolean;
    progress?: { value: number; max: number };
  }>();
  const underWay = useRef(new Set<string>()).current;

  // A failure stays until it is dismissed.
  useEffect(() => {
    if (!toast || toast.failed || toast.progress) return;
    const timer = setTimeout(() => setToast(undefined), TOAST_TIME);
    return () => clearTimeout(timer);
  }, [toast]);

  async function applyChange({
    method = 'POST',
    route,
    fields,
    body,
    total,
    done,
    question,
  }: Change) {
    if (question) {
      const yes = await new Promise<boolean>((answer) => setQuestion({ ...question, answer }));
      setQuestion(undefined);
      if (!yes) return false;
    }

    // A double click must not send it twice.
    const key = `${route}?${toQuery(fields)}`;
    if (underWay.has(key)) return false;
    underWay.add(key);
    let count = 0;
    try {
      for (let cursor: string | undefined; ;) {
        if (total) {
          const progress = { value: count, max: Math.max(count, total) };
          setToast({ text: `${formatCount(count)} of ${formatCount(progress.max)}`, progress });
        }
        const answer = await request<ChangeResponse | undefined>(
          method,
          route,
          { ...fields, cursor },
          body,
        );
        count += answer?.count ?? 0;
        cursor = answer?.cursor ?? undefined;
        if (!cursor) break;
      }
      setToast({ text: done({ count }) });
      return true;
    } catch (error) {
      const before = count > 0 ? `It stopped after ${formatCount(count)}. ` : '';
      setToast({ text: before + (error as Error).message, failed: true });
      return false;
    } finally {
      underWay.delete(key);
      onChanged();
    }
  }

  return {
    applyChange,
    question: question && <Confirm {...question} />,
    toast: (
      <div role="status">
        {toast && (
          <p class={toast.failed ? 'notice failed' : 'notice'}>
            {toast.progress && <progress aria-label="Progress" {...toast.progress} />}
            <span>{toast.text}</span>
            <button onClick={() => setToast(undefined)}>Dismiss</button>
          </p>
        )}
      </div>
    ),
  };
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
