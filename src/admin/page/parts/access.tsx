import { useState } from 'preact/hooks';
import { credentials, parseCredentials, setCredentials } from '../lib/credentials.js';
import { Dialog } from './common.js';

/** A dialog that asks for the bearer token, or other headers, to send with each request. */
export function Access(props: {
  /** The error with which the guards have refused what is sent now. */
  refusal: Error | undefined;
  onClose: () => void;
  onChange: () => void;
}) {
  const { refusal, onClose, onChange } = props;
  const [mistake, setMistake] = useState<string>();
  const names = Object.keys(credentials());
  const problem = mistake ?? (names.length > 0 ? refusal?.message : undefined);
  const use = (headers: Record<string, string>) => {
    setCredentials(headers);
    onChange();
  };
  const submit = (event: SubmitEvent) => {
    event.preventDefault();
    const form = new FormData(event.currentTarget as HTMLFormElement);
    try {
      use(parseCredentials(form.get('token') as string, form.get('headers') as string));
    } catch (error) {
      setMistake((error as Error).message);
    }
  };
  return (
    <Dialog class="question" label="Access" onClose={onClose}>
      <h2>Access</h2>
      {refusal && names.length === 0 && (
        <p>The server has refused this page. Give a token, or reload the page to sign in.</p>
      )}
      <p>
        These go with each request, and are kept until this tab is closed.
        {names.length > 0 && ` It now sends ${names.join(', ')}.`}
      </p>
      <form class="fields" onSubmit={submit}>
        <label>
          Bearer token
          <input name="token" type="password" autocomplete="off" />
        </label>
        <label>
          Other headers, one to a line
          <textarea name="headers" rows={3} placeholder="X-Api-Key: …" spellcheck={false} />
        </label>
        {problem && (
          <p class="problem" role="alert">
            {problem}
          </p>
        )}
        <div class="buttons">
          {names.length > 0 && (
            <button type="button" onClick={() => use({})}>
              Forget
            </button>
          )}
          <button type="button" onClick={onClose}>
            Cancel
          </button>
          <button class="primary">Use</button>
        </div>
      </form>
    </Dialog>
  );
}
