import { type ErrorCode, MessagingError, printable, reasonOf } from '../../src/core/adapter/index.js';
import { tlsHint } from '../shared/tls.js';

/** What the broker said. rhea's own errors lead to the connection, and so to the password. */
export class BrokerError extends Error {
  readonly condition: string | undefined;

  constructor(said: unknown, otherwise: string) {
    const { condition, description } = (said ?? {}) as { condition?: string; description?: string };
    super(printable(description ?? condition ?? otherwise));
    this.condition = condition;
  }
}

function isUnauthorized(cause: unknown): boolean {
  // Artemis reports some refusals as internal errors, with its own code in the text.
  const { condition } = cause as BrokerError;
  return condition === 'amqp:unauthorized-access' || /AMQ2290(31|32)|AMQ229213/.test(reasonOf(cause));
}

export function connectFailure(url: string, cause: unknown): MessagingError {
  const [code, cure]: [ErrorCode, string] = isUnauthorized(cause)
    ? ['AUTH', 'Check the user name and password']
    : [
        'CONNECTION',
        tlsHint((cause as NodeJS.ErrnoException).code) ??
          'Check the address, and that the broker is running and speaks AMQP 1.0',
      ];
  return new MessagingError(code, `Cannot connect to ${url}: ${reasonOf(cause)}. ${cure}.`, { cause });
}

/** @param what Completes "The broker refused …". */
export function refusal(what: string, cause: BrokerError): MessagingError {
  const [code, cure] = diagnose(cause);
  return new MessagingError(code, `The broker refused ${what}: ${reasonOf(cause)}. ${cure}.`, { cause });
}

function diagnose(cause: BrokerError): [ErrorCode, string] {
  if (isUnauthorized(cause)) return ['AUTH', "Check the user's permissions"];
  switch (cause.condition) {
    case 'amqp:not-found':
      return ['REJECTED', 'Create it, or check its name and the option "queues"'];
    case 'amqp:illegal-state':
      return ['REJECTED', 'If it is a queue, name it in the option "queues"'];
    case 'amqp:resource-limit-exceeded':
      return ['REJECTED', "Let its consumers catch up, or raise the broker's limit"];
    case 'amqp:link:message-size-exceeded':
      return ['TOO_LARGE', "Make it smaller, or raise the broker's limit"];
    default:
      return ['REJECTED', "See the broker's log"];
  }
}
