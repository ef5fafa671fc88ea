import { MessagingError } from '../errors/messaging-error.js';
import { isPromiseLike } from './waiting.js';

/** Makes a user's callback throw if it returns a promise, which would be mistaken for a result and go unhandled. */
export function synchronous<Args extends unknown[], Result>(
  option: string,
  callback: (...args: Args) => Result,
): (...args: Args) => Result {
  return (...args) => {
    const result = callback(...args);
    if (!isPromiseLike(result)) return result;
    result.then(undefined, () => {});
    throw new MessagingError('INVALID_OPTION', `The function given as "${option}" must return a value, not a promise.`);
  };
}
