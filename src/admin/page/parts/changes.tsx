import { useEffect, useRef, useState } from 'preact/hooks';
import { request, toQuery } from '../lib/api.js';
import type { Change } from '../lib/dashboard.js';
import { formatCount } from '../lib/format.js';
import { Dialog } from './common.js';

const NOTICE_TIME = 5_000;

type Part = { count?: number; cursor?: string | null };
type Question = NonNullable<Change['question']> & { answer: (yes: boolean) => void };

/** Makes the reader's changes: asks where one has a question, sends it, and says how it went. */
export function useChanges(onChanged: () => void) {
  const [question, setQuestion] = useState<Question>();
  const [notice, setNotice] = useState<{
    text: string;
    failed?: boolean;
    progress?: { value: number; max: number };
  }>();
  const underWay = useRef(new Set<string>()).current;

  // A failure stays until it is dismissed.
  useEffect(() => {
    if (!notice || notice.failed || notice.progress) return;
    const timer = setTimeout(() => setNotice(undefined), NOTICE_TIME);
    return () => clearTimeout(timer);
  }, [notice]);

  async function make({ method = 'POST', route, fields, body, total, done, question }: Change) {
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
          setNotice({ text: `${formatCount(count)} of ${formatCount(progress.max)}`, progress });
        }
        const answer = await request<Part | undefined>(method, route, { ...fields, cursor }, body);
        count += answer?.count ?? 0;
        if (!(cursor = answer?.cursor ?? undefined)) break;
      }
      setNotice({ text: done({ count }) });
      return true;
    } catch (error) {
      const before = count > 0 ? `It stopped after ${formatCount(count)}. ` : '';
      setNotice({ text: before + (error as Error).message, failed: true });
      return false;
    } finally {
      underWay.delete(key);
      onChanged();
    }
  }

  return {
    make,
    question: question && <Confirm {...question} />,
    notice: (
      <div role="status">
        {notice && (
          <p class={notice.failed ? 'notice failed' : 'notice'}>
            {notice.progress && <progress aria-label="Progress" {...notice.progress} />}
            <span>{notice.text}</span>
            <button onClick={() => setNotice(undefined)}>Dismiss</button>
          </p>
        )}
      </div>
    ),
  };
}

function Confirm({ title, detail, confirm, danger, answer }: Question) {
  return (
    <Dialog class="question" label={title} onClose={() => answer(false)}>
      <h2>{title}</h2>
      <p>{detail}</p>
      <div class="buttons">
        <button onClick={() => answer(false)}>Cancel</button>
        <button class={danger ? 'primary danger' : 'primary'} onClick={() => answer(true)}>
          {confirm}
        </button>
      </div>
    </Dialog>
  );
}
