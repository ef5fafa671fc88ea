import { MessagingError, quote, reasonOf } from '../../src/core/adapter/index.js';
import { asMessagingError, BAD_CREDENTIALS, type Diagnosis, UNKNOWN_REFUSAL, unreachable } from '../shared/errors.js';

export const ACCESS_REFUSED = 403;
export const NOT_FOUND = 404;
export const RESOURCE_LOCKED = 405;
export const PRECONDITION_FAILED = 406;
export const INTERNAL_ERROR = 541;
/** The class of the methods that declare and bind queues. */
const QUEUE_CLASS = 50;

/** The reply code with which the broker closed a channel or connection, if it did. */
export function replyCode(error: unknown): unknown {
  return (error as { code?: unknown } | undefined)?.code;
}

/** The broker's reply text, without amqplib's wrapping. */
export function replyText(error: unknown): string {
  const text = reasonOf(error);
  return /with message "(.*)"$/s.exec(text)?.[1] ?? text;
}

/** The cause to report when a healthy connection is dropped in order to declare the exchange again. */
export function exchangeDeleted(exchange: string, cause: unknown): Error {
  return new Error(`the exchange ${quote(exchange)} was deleted`, { cause });
}

/** Whether the broker does not offer the way of logging in that was tried. */
export function isUnknownMechanism(error: unknown): boolean {
  return reasonOf(error).startsWith('SASL mechanism');
}

export function isConsumerTimeout(error: unknown): boolean {
  return replyCode(error) === PRECONDITION_FAILED && /ack.* timed out/.test(replyText(error));
}

/** What to tell the core when the broker has closed a consumer's channel. */
export function toConsumerLoss(cause: unknown): unknown {
  if (replyCode(cause) === undefined) return cause;
  const text = replyText(cause);
  if (!isConsumerTimeout(cause)) return new Error(text, { cause });
  const limit = /used: (\d+ ms)/.exec(text)?.[1];
  const what = `An acknowledgement timed out after the broker's consumer_timeout${limit ? ` of ${limit}` : ''}`;
  const cure = 'Lower "prefetch", shorten the handler and its retries, or raise consumer_timeout';
  return new MessagingError('TIMEOUT', `${what}, so it took back the unsettled messages. ${cure}.`, { cause });
}

export function toConnectError(url: string, cause: unknown): MessagingError {
  const text = reasonOf(cause);
  const what = `Cannot connect to ${url}`;
  if (isUnknownMechanism(cause)) {
    return asMessagingError(
      what,
      cause,
      ['AUTH', 'Name one that the broker offers in the URL\'s "auth_mechanism"'],
      text,
    );
  }
  // During the handshake, amqplib gives its errors no code.
  if (text.startsWith('Handshake terminated by server: 403')) {
    return asMessagingError(what, cause, BAD_CREDENTIALS, replyText(cause));
  }
  if (!text.startsWith('Expected ConnectionOpenOk'))
    return asMessagingError(what, cause, unreachable(replyCode(cause)));
  const hint = 'Check that it exists, that the user has permissions on it, and that it takes more connections';
  return asMessagingError(what, cause, ['AUTH', hint], 'the broker refused the virtual host');
}

/** @param what Completes "The broker refused …". */
export function toMessagingError(what: string, cause: unknown): MessagingError {
  const text = replyText(cause);
  return asMessagingError(`The broker refused ${what}`, cause, diagnose(cause, text), text);
}

function diagnose(cause: unknown, text: string): Diagnosis {
  const code = replyCode(cause);
  if (code === NOT_FOUND) return ['REJECTED', 'Create it, or check its name'];
  if (code === ACCESS_REFUSED && / - (\w+ )?access to /.test(text)) {
    const declaring = (cause as { classId?: number }).classId === QUEUE_CLASS;
    return ['AUTH', `Check the user's permissions${declaring ? ', or use existing queues with "declare: false"' : ''}`];
  }
  if (text.includes(' - message size '))
    return ['TOO_LARGE', "Make it smaller, or raise the broker's max_message_size"];
  if (text.includes(' - invalid arg ')) return ['INVALID_OPTION', 'Check the option "queueArguments"'];
  return UNKNOWN_REFUSAL;
}
