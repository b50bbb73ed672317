/** Connects Pitstop to the transactions of the app's ORM. */
export interface TransactionOptions {
  /**
   * Returns the transaction that is open in the current async context, if any. A call that names no
   * `session` joins it. Default: only Mongoose's `transactionAsyncLocalStorage` is looked at.
   */
  current?(): object | null | undefined;
  /**
   * Opens the transaction of a transactional handler, and passes it to `work`. It must commit if
   * `work` resolves, and roll back if it rejects. Default: Pitstop opens one with the driver.
   */
  run?(work: (transaction: object) => Promise<void>): PromiseLike<unknown>;
}
