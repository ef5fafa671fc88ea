import { isPromiseLike } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';

/** `undefined` if the work is already done, else a promise of it. So a synchronous pipeline creates no promises. */
export type Outcome = void | Promise<void>;

/** Processes a value. It has finished when it returns or its promise resolves. */
export type Sink<T> = (value: T) => unknown;

/** The abort reason of a stopped stage. Its own class tells this normal stop from a `CLOSED` that user code throws. */
export class Stopped extends MessagingError {
  constructor() {
    super('CLOSED', 'The stream closed before it finished with the value.');
  }
}

export function overflowError(what: string, option: string, bound: number): MessagingError {
  return new MessagingError('OVERFLOW', `${what} is full at ${bound} values. Raise its "${option}" or send fewer.`);
}

export function ignore(): void {}

/** Returns `promise`, marked so that a rejection is not reported as unhandled if nobody awaits it. */
export function markHandled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

/** Calls `next` with the result: synchronously, unless the result is a promise. */
export function andThen<T>(result: T | PromiseLike<T>, next: (result: T) => Outcome): Outcome {
  return isPromiseLike(result) ? Promise.resolve(result as PromiseLike<T>).then(next) : next(result);
}
