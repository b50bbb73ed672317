import { counted } from '../lib/format.js';

const FRAME = /^\s+at /;
/** A frame of a library, of Node itself, or with no place in a file. */
const FOREIGN = /[\\/]node_modules[\\/]|[ (]node:|\((<anonymous>|native|index \d+)\)$/;
/** Pitstop's call of a handler. It tells Pitstop's folder, which is not in `node_modules` if it is linked. */
const CALL = /\((.+[\\/])engine[\\/]run[\\/]call\.js:\d+:\d+\)$/m;

/** An error and each of its causes, with the app's own frames first and the others folded. */
export function Failure({ message, stack }: { message: string; stack?: string }) {
  const home = stack && CALL.exec(stack)?.[1];
  const isOwn = (frame: string) => !FOREIGN.test(frame) && !(home && frame.includes(home));
  return (
    <div class="failure">
      <p>{message}</p>
      {stack?.split('\nCaused by: ').map((text, index) => (
        <Trace text={text} isCause={index > 0} isOwn={isOwn} />
      ))}
    </div>
  );
}

function Trace({
  text,
  isCause,
  isOwn,
}: {
  text: string;
  isCause: boolean;
  isOwn: (frame: string) => boolean;
}) {
  const lines = text.split('\n');
  const frames = lines.filter((line) => FRAME.test(line));
  const own = frames.filter(isOwn);
  const head = lines.filter((line) => !FRAME.test(line)).join('\n');
  return (
    <>
      <pre tabIndex={0}>
        {isCause && <strong>Caused by: </strong>}
        {[head, ...own].join('\n')}
      </pre>
      {own.length < frames.length && (
        <details>
          <summary>
            The whole stack, with {counted(frames.length - own.length, 'library frame')}
          </summary>
          <pre tabIndex={0}>{frames.join('\n')}</pre>
        </details>
      )}
    </>
  );
}
