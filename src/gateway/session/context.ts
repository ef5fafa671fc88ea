import type { Capabilities, Packet } from '../../core/adapter/contract.js';
import type { BusExtension } from '../../core/extension.js';
import type { Hooks } from '../access/hooks.js';
import type { Settings } from '../options.js';
import type { ClientReceiver } from './client.js';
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

/** What a session shares with its subscriptions and requests. */
export interface SessionContext extends GatewayContext {
  readonly capabilities: Capabilities;
  /** Aborts when the session ends. */
  readonly ended: AbortSignal;
  /** Aborts when the client's messages that have not reached the broker are to be dropped. */
  readonly sendSignal: AbortSignal;
  mayReceive(channel: string): boolean | Promise<boolean>;
  /** Whether the client can take a body this large. If not, this also notifies the client. */
  fits(packet: Packet, channel: string): boolean;
  /** Adds to the bytes of unacknowledged messages, or subtracts. Cuts the client off past `maxHeldBytes`. */
  trackUnacked(bytes: number): void;
  /** Closes the receiver's consumer, and tells the client why. */
  dropConsumer(receiver: ClientReceiver, pattern: string, cause: unknown): void;
  /** Call it when a delivery or a request has finished, since a drain may be waiting for that. */
  onProgress(): void;
}
