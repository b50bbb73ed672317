// Validates the messages of a topic that has a Standard Schema. A generated id is in the payload,
// but the app did not put it there, so a schema that allows no other fields must not refuse it.
import { UnrecoverableError } from '../handler-errors.js';
import { copyMessage } from './copy.js';
import { mayBeGenerated } from './generated-id.js';
import { describeFailure, invalidMessage } from './invalid-message.js';
import type { SchemaIssue, SchemaResult } from './standard-schema.js';
import type { SchemaTopic } from './topic.js';

type Fields = Record<string, unknown>;

/**
 * Throws if the message is not valid. If the schema is asynchronous, returns a function that
 * rejects in that case. An error that the schema itself throws is passed on unchanged.
 */
export function checkSchemaForStore(
  topic: SchemaTopic,
  message: Fields,
  hasGeneratedId: boolean,
): (() => Promise<void>) | undefined {
  const refuseIssues = ({ issues }: SchemaResult<unknown>) => {
    if (issues) throw invalid(topic, issues);
  };
  const result = validate(topic, hasGeneratedId ? withoutId(message) : message);
  if (!('then' in result)) {
    refuseIssues(result);
    return undefined;
  }
  const checked = result.then(refuseIssues);
  // Nothing awaits this promise if another option of the store turns out to be invalid.
  checked.catch(() => undefined);
  return () => checked;
}

/**
 * Returns the schema's output. No retry can make a message valid, so issues are thrown as an
 * `UnrecoverableError`. An error that the schema itself throws, as in an outage, is only a nack.
 */
export async function toSchemaOutput(topic: SchemaTopic, message: Fields): Promise<unknown> {
  const result = await validate(topic, message);
  if (!result.issues) return result.value;
  if (mayBeGenerated(message.id)) {
    const asGiven = await validate(topic, withoutId(message));
    if (!asGiven.issues) return asGiven.value;
  }
  throw new UnrecoverableError(invalid(topic, result.issues).message);
}

/** The schema gets a copy, because a transform may change its input before it is stored. */
function validate({ schema }: SchemaTopic, message: Fields) {
  return schema['~standard'].validate(copyMessage(message));
}

function withoutId({ id: _id, ...fields }: Fields): Fields {
  return fields;
}

function invalid({ name }: SchemaTopic, issues: readonly SchemaIssue[]): Error {
  const failures = Array.from(issues, ({ path = [], message }) => {
    const keys = Array.from(path, (step) => (typeof step === 'object' ? step.key : step));
    const steps = keys.map((key) => (typeof key === 'number' ? key : String(key)));
    return describeFailure(steps, message);
  });
  return invalidMessage(name, 'valid', failures);
}
