import type { Packet } from '../../core/adapter/contract.js';
import type { BusExtension } from '../../core/extension.js';
import type { Hooks } from '../access/hooks.js';
import type { ClientError } from '../client-error.js';
import type { Settings } from '../options.js';
import type { Groups } from './groups.js';
import type { ResumeTokens } from './resume-tokens.js';

/** What all the sessions of one gateway share. */
export interface GatewayContext {
  readonly extension: BusExtension;
  readonly settings: Settings;
  readonly hooks: Hooks;
  readonly groups: Groups;
  readonly resumeTokens: ResumeTokens;
}

/** The client of a session, in whatever protocol it speaks. Its methods never throw. */
export interface Peer {
  /** The largest body that it can take. */
  readonly maxBodyBytes: number;
  /** Its id, if it speaks WAMP. Its events and requests carry it. */
  readonly wampSession?: string;
  /** Tells it of a failure that no call of its own is waiting for. */
  notify(error: ClientError): void;
  /** Ends its connection, and with that the session, at once. */
  cutOff(reason: string): void;
}

/** A message for a client. It holds no real reply address or correlation id. */
export interface ClientDelivery {
  readonly packet: Packet;
  readonly redeliveries?: number | undefined;
  /** Lets a replaying subscription carry on after this message on a later connection. */
  readonly position?: string | undefined;
  /** Absent for replies and control messages, which need no settling. Only the first settlement counts. */
  readonly settlement?: Settlement | undefined;
}

export interface Settlement {
  ack(): void;
  /** Absent if the broker cannot take a message back. */
  readonly requeue: (() => void) | undefined;
  /** The message failed for good: a group's goes to the dead letters that the gateway keeps, any other is dropped. */
  reject(reason: string): Promise<void>;
}

/** The client's end of a consumer. Its methods never throw. */
export interface ClientReceiver {
  deliver(delivery: ClientDelivery): void;
  /** The consumer has gone while the session lives, and its deliveries can no longer be settled. */
  lost(error: ClientError): void;
}
