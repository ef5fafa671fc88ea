import type { Packet } from '../../core/adapter/contract.js';
import type { ClientError } from '../client-error.js';

/** What a session knows of its client, in any protocol. */
export interface Peer {
  /** The largest body that it can take, if it has a limit. */
  readonly maxBodyBytes?: number | undefined;
  /** Its id, if it speaks WAMP. Its events and requests carry it. */
  readonly wampSession?: string;
  /** Tells it of a failure that belongs to none of its calls. It never throws. */
  notify(error: ClientError): void;
}

/** A message for a client. It holds no real reply address or correlation id. */
export interface ClientDelivery {
  readonly packet: Packet;
  readonly redeliveries?: number | undefined;
  /** A resume token, with which a replay can continue after this message on a later connection. */
  readonly position?: string | undefined;
  /** Absent for replies and control messages, which need no settling. Only the first settlement counts. */
  readonly settlement?: Settlement | undefined;
}

export interface Settlement {
  /** The packet as the broker gave it, from which the client's copies get what the client was not sent. */
  readonly received: Packet;
  ack(): void;
  /** Absent if the broker cannot requeue. */
  readonly requeue: (() => void) | undefined;
  /** Leaves it to the broker's own dead-lettering. Absent if the broker has none. */
  readonly rejectToBroker: (() => void) | undefined;
  /** Dead-letters a group's message, and drops any other. */
  reject(reason: string): Promise<void>;
}

/** The client's end of a consumer. Its methods never throw. */
export interface ClientReceiver {
  deliver(delivery: ClientDelivery): void;
  /** The consumer has been closed while the session goes on. Its deliveries can no longer be settled. */
  lost(error: ClientError): void;
}
