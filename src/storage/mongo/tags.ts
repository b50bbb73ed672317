import { createIndexes, surveyIndexes, type Index } from './indexes.js';
import type { Messages } from './messages.js';

const IS_TAGGED = { tags: { $exists: true } };

export const MESSAGE_TAGS_INDEX: Index = {
  name: 'pitstop_tagged',
  key: { tags: 1 },
  partialFilterExpression: IS_TAGGED,
};

export const HISTORY_TAGS_INDEX: Index = {
  name: 'tags',
  key: { tags: 1, _id: 1 },
  partialFilterExpression: IS_TAGGED,
};

/** Implements `indexTags` for the collection of `messages`, unless that does not exist. */
export async function indexTags(messages: Messages, index: Index): Promise<void> {
  const { missing, isNew } = await surveyIndexes(messages, [index]);
  if (missing.length > 0 && !isNew) await createIndexes(messages, missing);
}
