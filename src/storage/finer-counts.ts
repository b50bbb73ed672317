/** The result of `countFiner`. A count of zero is left out, and the order does not matter. */
export interface FinerCounts {
  /**
   * How many records of each topic and format have `visibleAt <= now`, for the formats `arrived`,
   * `lined` and `turn`. A topic that has no message may be left out.
   */
  due: { topic: string; format: number; count: number }[];
  /**
   * How many messages of each topic match `{ state: 'scheduled', only: 'retrying' }`. Leave the
   * field out if no index can tell.
   */
  retrying?: { topic: string; count: number }[];
}
