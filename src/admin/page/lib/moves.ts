// The changes that move one message. Each is worded from the server's outlook, which says what the
// move would really do.
import type { ApiMessage, ApiOutlook } from '../../api/api.types.js';
import { request } from './api.js';
import type { Change } from './dashboard.js';
import { inWords, OBSTACLES } from './reasons.js';

export async function runNow(message: ApiMessage): Promise<Change> {
  const { id, schedule } = message;
  const outlook = await outlookOf(message);
  const { openWait } = outlook;
  if (openWait?.kind === 'children') {
    throw new Error(
      `${id} waits for its children, and Run now cannot end that. Run those instead.`,
    );
  }
  const timesOut = openWait?.kind === 'waitFor';
  const obstacles = obstaclesOf(message, outlook);
  const start = obstacles
    ? `${id} will be due, but it will not start yet. It will still wait for ${obstacles}.`
    : `${id} will be delivered as soon as a handler is free.`;
  return {
    route: 'message/run',
    fields: { id },
    done: () =>
      obstacles ? `${id} is due, but still waits for ${obstacles}.` : `${id} is due now.`,
    question: {
      title: timesOut ? 'Time out this wait?' : 'Run this message now?',
      detail: sentences(
        timesOut &&
          `Its wait “${openWait.name}” times out at once, and the handler goes on as if no notice had come. To end the wait with a notice, send one instead.`,
        openWait?.kind === 'sleep' && `Its sleep “${openWait.name}” ends early.`,
        start,
        !!schedule && 'Its schedule keeps its times.',
      ),
      confirm: timesOut ? 'Time it out' : 'Run now',
      danger: timesOut,
    },
  };
}

export async function retry(message: ApiMessage): Promise<Change> {
  const { id, undoing } = message;
  const obstacles = obstaclesOf(message, await outlookOf(message));
  const detail = sentences(
    undoing &&
      `The undos of ${id} have begun, so none of its steps runs again. Only the undos that failed will run, if there are any.`,
    obstacles && `${id} will not start yet. It will wait for ${obstacles}.`,
  );
  return {
    route: 'message/retry',
    fields: { id },
    done: () => (obstacles ? `${id} is due, but still waits for ${obstacles}.` : `Retrying ${id}.`),
    ...(detail && {
      question: {
        title: undoing ? 'Retry the failed undos?' : 'Retry this message?',
        detail,
        confirm: undoing ? 'Retry undos' : 'Retry it',
      },
    }),
  };
}

export async function reschedule(message: ApiMessage, at: Date, now: number): Promise<Change> {
  const { id } = message;
  const outlook = await outlookOf(message, at);
  const isPast = at.getTime() <= now;
  const obstacles = obstaclesOf(message, outlook);
  const detail = sentences(
    isPast && `That time has passed, so ${id} will be due at once.`,
    isPast && obstacles && `It will still wait for ${obstacles}.`,
    outlook.openWait &&
      `Its wait “${outlook.openWait.name}” keeps its own end. The new time only says when its handler is next called.`,
  );
  return {
    route: 'message/reschedule',
    fields: { id, at: at.toISOString() },
    done: () => sentences(`Rescheduled ${id}.`, obstacles && `It still waits for ${obstacles}.`),
    ...(detail && {
      question: {
        title: isPast ? 'Make this message due now?' : 'Move a message that is in a wait?',
        detail,
        confirm: isPast ? 'Make it due' : 'Move it',
      },
    }),
  };
}

/** Throws if the move would only have the message dropped, so that no question is asked. */
async function outlookOf({ id, state }: ApiMessage, at?: Date): Promise<ApiOutlook> {
  const fields = { id, at: at?.toISOString() };
  const outlook = await request<ApiOutlook>('GET', 'message/outlook', fields);
  if (!outlook.expires) return outlook;
  const remedy =
    state === 'dead'
      ? 'To run it, reschedule it to a time in the future.'
      : 'To run it later, store it again.';
  throw new Error(
    `${id} would have expired, and a worker would drop it without running it, so it is left as it is. ${remedy}`,
  );
}

function obstaclesOf(message: ApiMessage, { waitsFor }: ApiOutlook): string {
  const obstacles = waitsFor.filter(
    (reason) => reason in OBSTACLES || reason === 'window' || reason === 'batch',
  );
  return inWords(obstacles, message);
}

function sentences(...parts: (string | false | null)[]): string {
  return parts.filter(Boolean).join(' ');
}
