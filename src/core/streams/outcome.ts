import { isPromiseLike } from '../async/waiting.js';
import { MessagingError } from '../errors/messaging-error.js';

/** Nothing when the work is done already, else a promise of it. Synchronous pipelines make no promises this way. */
export type Outcome = void | Promise<void>;

/** Takes a value, and has finished with it when it returns or its promise resolves. */
export type Sink<T> = (value: T) => unknown;

/** Why a stage takes no more values. Between stages it is no failure; the class tells it from a user's `CLOSED`. */
export class Stopped extends MessagingError {
  constructor() {
    super('CLOSED', 'The stream closed before it finished with the value.');
  }
}

export function overflowError(what: string, option: string, bound: number): MessagingError {
  return new MessagingError('OVERFLOW', `${what} is full at ${bound} values. Raise its "${option}" or send fewer.`);
}

export function ignore(): void {}

/** Returns a promise that its receiver is free to drop: a rejection will not count as unhandled. */
export function markHandled<T>(promise: Promise<T>): Promise<T> {
  promise.catch(ignore);
  return promise;
}

/** Calls `next` with the result: at once, unless that is a promise. */
export function andThen<T>(result: T | PromiseLike<T>, next: (result: T) => Outcome): Outcome {
  return isPromiseLike(result) ? Promise.resolve(result as PromiseLike<T>).then(next) : next(result);
}
