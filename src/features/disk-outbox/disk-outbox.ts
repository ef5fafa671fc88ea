import type { Outbox, OutboxEntry } from '../../core/extension.js';

/** The limits of a disk outbox. */
export interface DiskOutboxOptions {
  /** How much it may hold, set-aside messages included, before a publish fails with `OVERFLOW`. Default: 1 GiB. */
  maxBytes?: number;
  /** How much of its disk must stay free, or a publish fails with `OVERFLOW`. Default: 64 MiB. */
  minFreeBytes?: number;
}

/** What a disk outbox holds. */
export interface DiskOutboxStatus {
  /** Messages that wait for the broker. */
  readonly queued: number;
  readonly setAside: number;
  /** The total size of queued and set-aside messages, which `maxBytes` limits. */
  readonly bytes: number;
}

/** A message that could not be sent, by a fault of its own. */
export interface SetAsideEntry extends OutboxEntry {
  /** The error's code and text. */
  readonly reason: string;
}

/** An outbox in a folder. The bus that it is given to closes it. */
export interface DiskOutbox extends Outbox, AsyncDisposable {
  /** The messages that were set aside, oldest first. They stay until they are requeued or discarded. */
  refused(): AsyncIterable<SetAsideEntry>;
  /** Deletes a set-aside message. */
  discard(position: string): Promise<void>;
  /**
   * Moves a set-aside message, or without a position all of them, to the end of the queue. Resolves to how many it
   * moved, which is 0 for a position that is not set aside. A damaged record stays, and its position is `DECODE`.
   */
  requeue(position?: string): Promise<number>;
  status(): DiskOutboxStatus;
  close(): Promise<void>;
}
