import { counted } from '../lib/format.js';

const FRAME = /^\s+at /;
/** Matches a stack frame of a library or of Node itself, or one with no source location. */
const FOREIGN = /[\\/]node_modules[\\/]|[ (]node:|\((<anonymous>|native|index \d+)\)$/;
/**
 * Matches the frame in which Pitstop calls a handler, and captures Pitstop's folder. That folder is
 * outside `node_modules` if the package is linked.
 */
const CALL = /\((.+[\\/])engine[\\/]run[\\/]call\.js:\d+:\d+\)$/m;

/**
 * Shows an error and its causes with the app's stack frames. The whole stack is collapsed below.
 */
export function Failure({ message, stack }: { message: string; stack?: string }) {
  const pitstopFolder = stack && CALL.exec(stack)?.[1];
  const isAppFrame = (frame: string) =>
    !FOREIGN.test(frame) && !(pitstopFolder && frame.includes(pitstopFolder));
  return (
    <div class="failure">
      <p>{message}</p>
      {stack?.split('\nCaused by: ').map((text, index) => (
        <Trace text={text} isCause={index > 0} isAppFrame={isAppFrame} />
      ))}
    </div>
  );
}

function Trace({
  text,
  isCause,
  isAppFrame,
}: {
  text: string;
  isCause: boolean;
  isAppFrame: (frame: string) => boolean;
}) {
  const lines = text.split('\n');
  const frames = lines.filter((line) => FRAME.test(line));
  const appFrames = frames.filter(isAppFrame);
  const head = lines.filter((line) => !FRAME.test(line)).join('\n');
  return (
    <>
      <pre tabIndex={0}>
        {isCause && <strong>Caused by: </strong>}
        {[head, ...appFrames].join('\n')}
      </pre>
      {appFrames.length < frames.length && (
        <details>
          <summary>
            The whole stack, with {counted(frames.length - appFrames.length, 'library frame')}
          </summary>
          <pre tabIndex={0}>{frames.join('\n')}</pre>
        </details>
      )}
    </>
  );
}
