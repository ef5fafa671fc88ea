/** Loads rhea, and holds each use of its private API. */
import type { Connection, Sender, Session } from 'rhea';
import { MessagingError, reasonOf } from '../../src/core/adapter/index.js';

export type Rhea = typeof import('rhea');

/** An AMQP value with its type, as rhea's reader gives it. A list or map holds more of them. */
export interface Typed {
  readonly type: { readonly name: string };
  readonly value: unknown;
  readonly descriptor?: Typed;
}

export async function loadRhea(): Promise<Rhea> {
  try {
    return (await import('rhea')).default;
  } catch (cause) {
    const text = `AMQP 1.0 needs the package rhea. Run "npm install rhea". (${reasonOf(cause)})`;
    throw new MessagingError('UNSUPPORTED', text, { cause });
  }
}

interface TransferFrame {
  readonly performative: { message_format: number };
  payload: Buffer | undefined;
}

interface SessionInternals {
  readonly connection: { _register(): void };
  readonly incoming: {
    readonly deliveries: { pop_if(test: () => boolean): void };
    updated: { readonly state?: Typed }[];
    process(session: Session): void;
    on_transfer(frame: TransferFrame, receiver: unknown): void;
  };
}

/**
 * Makes a session with one receiver hand over each message as bytes, and keep no record of it.
 *
 * rhea's own decoding loses the types of ids and long numbers, and ends the connection over a message that it cannot
 * read. Its record is a ring buffer that frees only the oldest entry, so one slow message would block it after 2048.
 */
export function receiveUndecoded(session: Session): void {
  const { incoming, connection } = session as unknown as SessionInternals;
  const onTransfer = incoming.on_transfer.bind(incoming);
  incoming.on_transfer = (frame, receiver) => {
    frame.performative.message_format = 1;
    frame.payload ??= Buffer.alloc(0);
    onTransfer(frame, receiver);
    incoming.deliveries.pop_if(() => true);
    // Renews the session's window, which rhea otherwise does only when it has another frame to send.
    connection._register();
  };
}

const ACCEPTED = 0x24;

/** rhea writes one outcome for two consecutive deliveries that are settled in one tick, even if their outcomes differ. */
export function keepOutcomesApart(session: Session): void {
  const { incoming } = session as unknown as SessionInternals;
  const write = incoming.process.bind(incoming);
  incoming.process = () => {
    const { updated } = incoming;
    if (updated.every(({ state }) => state?.descriptor?.value === ACCEPTED)) return write(session);
    for (const delivery of updated) {
      incoming.updated = [delivery];
      write(session);
    }
  };
}

/** Discards the settlements that a session has not written yet, and returns how many of them were acceptances. */
export function discardSettlements(session: Session): number {
  const { updated } = (session as unknown as SessionInternals).incoming;
  return updated.splice(0).filter(({ state }) => state?.descriptor?.value === ACCEPTED).length;
}

interface ConnectionInternals {
  readonly remote_channel_map: Record<number, { remote: { handles: Record<number, unknown> } } | undefined>;
  on_flow(frame: { channel: number; performative: { handle?: number | null } }): void;
}

/** Artemis may answer a drain after the link or its session has gone, and rhea would end the connection over it. */
export function ignoreLateFlows(connection: Connection): void {
  const internals = connection as unknown as ConnectionInternals;
  const onFlow = internals.on_flow.bind(internals);
  internals.on_flow = (frame) => {
    const handles = internals.remote_channel_map[frame.channel]?.remote.handles;
    const { handle } = frame.performative;
    if (handles && (typeof handle !== 'number' || handles[handle])) onFlow(frame);
  };
}

interface ReaderInternals {
  readonly position: number;
  remaining(): number;
  read(): Typed;
  read_fixed_width(type: Typed['type']): unknown;
}

/** The sections of an encoded message. */
export function readSections(rhea: Rhea, bytes: Buffer): Typed[] {
  const { Reader } = rhea.types as unknown as { Reader: new (bytes: Buffer) => ReaderInternals };
  const reader = new Reader(bytes);
  const readFixed = reader.read_fixed_width.bind(reader);
  // rhea rounds 64-bit integers that lie just beyond 2^53. Return those as bytes, as it does for larger ones, and
  // likewise a timestamp that a `Date` cannot hold.
  reader.read_fixed_width = (type) => {
    const value = readFixed(type);
    const is64Bit = type.name === 'Long' || type.name === 'Ulong' || type.name === 'Timestamp';
    const rounded = is64Bit && !Number.isSafeInteger(value instanceof Date ? value.getTime() : value);
    return rounded ? bytes.subarray(reader.position - 8, reader.position) : value;
  };
  const sections: Typed[] = [];
  while (reader.remaining()) sections.push(reader.read());
  return sections;
}

/** A link's credit. For a sender, rhea lowers it only in the tick after `send`. */
export function creditOf(link: Pick<Sender, 'has_credit'>): number {
  return (link as unknown as { credit: number }).credit;
}

/** The message as rhea decodes it, or `undefined` if rhea cannot. */
export function decodeNative(rhea: Rhea, bytes: Buffer): unknown {
  try {
    return rhea.message.decode(bytes);
  } catch {
    return undefined;
  }
}
