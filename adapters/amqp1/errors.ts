import { type MessagingError, printable, reasonOf } from '../../src/core/adapter/index.js';
import type { Diagnosis } from '../shared/errors.js';
import { asMessagingError, BAD_CREDENTIALS, TOO_LARGE, UNKNOWN_REFUSAL, unreachable } from '../shared/errors.js';

const UNAUTHORIZED: Diagnosis = ['AUTH', "Check the user's permissions"];

/** By the error condition with which the broker refused a link or a message. */
const DIAGNOSES = new Map<string | undefined, Diagnosis>([
  ['amqp:not-found', ['REJECTED', 'Create it, or check its name and the option "queues"']],
  ['amqp:illegal-state', ['REJECTED', 'If it is a queue, name it in the option "queues"']],
  ['amqp:resource-limit-exceeded', ['REJECTED', "Let its consumers catch up, or raise the broker's limit"]],
  ['amqp:link:message-size-exceeded', TOO_LARGE],
]);

const IS_A_TOPIC: Diagnosis = ['REJECTED', 'It is a topic, so take it out of the option "queues"'];

/** An error from the broker. rhea's own errors refer to the connection, so logging one would show the password. */
export class BrokerError extends Error {
  readonly condition: string | undefined;

  constructor(error: unknown, fallback: string) {
    const { condition, description } = (error ?? {}) as { condition?: string; description?: string };
    super(printable(description ?? condition ?? fallback));
    this.condition = condition;
  }
}

function isUnauthorized(cause: unknown): boolean {
  // Artemis reports some refusals as internal errors, with its own code in the text.
  const { condition } = cause as BrokerError;
  return condition === 'amqp:unauthorized-access' || /AMQ2290(31|32)|AMQ229213/.test(reasonOf(cause));
}

export function toConnectError(url: string, cause: unknown): MessagingError {
  const hint = 'Check the address, and that the broker is running and speaks AMQP 1.0';
  const diagnosis = isUnauthorized(cause) ? BAD_CREDENTIALS : unreachable((cause as NodeJS.ErrnoException).code, hint);
  return asMessagingError(`Cannot connect to ${url}`, cause, diagnosis);
}

/** @param what Completes "The broker refused …". */
export function toMessagingError(what: string, cause: BrokerError): MessagingError {
  const byCondition = cause.message.includes('not configured for queue') ? IS_A_TOPIC : DIAGNOSES.get(cause.condition);
  const diagnosis = isUnauthorized(cause) ? UNAUTHORIZED : byCondition;
  return asMessagingError(`The broker refused ${what}`, cause, diagnosis ?? UNKNOWN_REFUSAL);
}
