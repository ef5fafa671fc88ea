import type { Capabilities, Packet } from '../../core/adapter/contract.js';
import type { PacketInput } from '../../core/extension.js';
import type { ClientReceiver, GatewayContext } from './client.js';

/** What a session gives the parts that do its work. */
export interface SessionContext extends GatewayContext {
  readonly capabilities: Capabilities;
  /** Aborts when the client has gone. */
  readonly ended: AbortSignal;
  /** Aborts when what the client has sent is no longer to go to the broker. */
  readonly abandoned: AbortSignal;
  mayReceive(channel: string): boolean | Promise<boolean>;
  /** Whether the client can take a body this large. If not, it has been told. */
  fits(packet: Packet, channel: string): boolean;
  /** Sends to the broker, unchecked. */
  send(packet: PacketInput): Promise<void>;
  /** Counts the bytes of unacknowledged messages, up or down, and cuts the client off past its limit. */
  trackUnacked(bytes: number): void;
  /** Closes the receiver's consumer, and tells the client why. */
  dropConsumer(receiver: ClientReceiver, pattern: string, cause: unknown): void;
  /** Says that some work in flight has finished. */
  onProgress(): void;
}
