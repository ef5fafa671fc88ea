import type { MessagingError } from '../../src/core/adapter/index.js';
import { ACCESS_DENIED, asMessagingError, type Diagnosis, UNKNOWN_REFUSAL, unreachable } from '../shared/errors.js';
import { describeCode } from './client/client-internals.js';

/** The error codes of Kafka's protocol that the adapter acts on. */
export const Code = {
  none: 0,
  offsetOutOfRange: 1,
  corruptMessage: 2,
  unknownTopic: 3,
  leaderNotAvailable: 5,
  notLeader: 6,
  requestTimedOut: 7,
  brokerNotAvailable: 8,
  messageTooLarge: 10,
  offsetMetadataTooLarge: 12,
  networkException: 13,
  coordinatorLoading: 14,
  coordinatorNotAvailable: 15,
  notCoordinator: 16,
  invalidTopic: 17,
  batchTooLarge: 18,
  notEnoughReplicasAfterAppend: 20,
  illegalGeneration: 22,
  inconsistentGroupProtocol: 23,
  unknownMemberId: 25,
  invalidSessionTimeout: 26,
  rebalanceInProgress: 27,
  topicDenied: 29,
  groupDenied: 30,
  clusterDenied: 31,
  topicExists: 36,
  invalidReplicationFactor: 38,
  groupNotFound: 69,
  offsetNotAvailable: 78,
  memberIdRequired: 79,
  invalidRecord: 87,
} as const;

const OVER_TOPIC_LIMIT = ['TOO_LARGE', 'Make it smaller, or raise the topic\'s "max.message.bytes"'] as const;

const DIAGNOSES: Readonly<Record<number, Diagnosis>> = {
  [Code.messageTooLarge]: OVER_TOPIC_LIMIT,
  [Code.batchTooLarge]: OVER_TOPIC_LIMIT,
  [Code.invalidTopic]: ['INVALID_CHANNEL', 'Use another name: Kafka counts "." and "_" as the same letter'],
  [Code.inconsistentGroupProtocol]: [
    'REJECTED',
    'Its other members must offer the "range" or "roundrobin" assignor, and cannot be joined with "exclusive"',
  ],
  [Code.invalidSessionTimeout]: ['INVALID_OPTION', 'Keep "sessionTimeout" within the broker\'s limits'],
  [Code.topicDenied]: ACCESS_DENIED,
  [Code.groupDenied]: ACCESS_DENIED,
  [Code.clusterDenied]: ACCESS_DENIED,
  [Code.invalidReplicationFactor]: ['REJECTED', 'Lower the option "replicas"'],
  [Code.invalidRecord]: ['REJECTED', 'If the topic is compacted, give the message a "key"'],
};

/** Overrides kafkajs's `retriable`. Old brokers answer CORRUPT_MESSAGE to any invalid record, so no retry can help. */
const RETRIABLE_OVERRIDES: Readonly<Record<number, boolean>> = {
  [Code.corruptMessage]: false,
  [Code.brokerNotAvailable]: true,
  [Code.offsetNotAvailable]: true,
};

/** A socket was lost, or could not be opened. */
export class SocketError extends Error {
  override readonly name = 'SocketError';
}

/** An error code in a broker's response. */
export class BrokerError extends Error {
  override readonly name = 'BrokerError';
  readonly errorCode: number;
  readonly retriable: boolean;

  constructor(errorCode: number, detail?: string | null) {
    const { type, message, retriable } = describeCode(errorCode);
    super(`${(detail || message).replace(/\.$/, '')} (${type})`);
    this.errorCode = errorCode;
    this.retriable = RETRIABLE_OVERRIDES[errorCode] ?? retriable;
  }
}

export function checkCode(errorCode: number): void {
  if (errorCode !== Code.none) throw new BrokerError(errorCode);
}

export function hasErrorCode(error: unknown, ...codes: number[]): error is BrokerError {
  return error instanceof BrokerError && codes.includes(error.errorCode);
}

export function isDenied(error: unknown): boolean {
  return hasErrorCode(error, Code.topicDenied, Code.groupDenied, Code.clusterDenied);
}

/** Whether the same request may succeed later, for example once a new leader has been elected. */
export function isRetriable(error: unknown): boolean {
  return error instanceof SocketError || (error instanceof BrokerError && error.retriable);
}

/** @param what Completes "Kafka refused …". */
export function toMessagingError(what: string, cause: unknown): MessagingError {
  if (isRetriable(cause)) {
    return asMessagingError(`Kafka is not ready for ${what}`, cause, [
      'CONNECTION',
      'Check that its brokers are running',
    ]);
  }
  const known = cause instanceof BrokerError ? DIAGNOSES[cause.errorCode] : undefined;
  return asMessagingError(`Kafka refused ${what}`, cause, known ?? UNKNOWN_REFUSAL);
}

export function toConnectError(url: string, cause: unknown): MessagingError {
  const code = String(((cause as Error).cause as { code?: unknown } | undefined)?.code);
  const answered = !/REFUSED|NOTFOUND|UNREACH|AI_AGAIN/.test(code);
  const hint = answered ? 'Check the address, and whether this port needs kafkas:// or a user and password' : undefined;
  return asMessagingError(`Cannot connect to ${url}`, cause, unreachable(code, hint));
}
