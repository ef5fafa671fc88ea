/** Every use of amqplib beyond its documented API. That is why its version is pinned. */
import type { Duplex } from 'node:stream';
import type { Channel, ChannelModel, ConfirmChannel, MessageProperties } from 'amqplib';
import { corkDuring } from '../shared/cork.js';
import { FrameReader } from './delivery-frames.js';

interface Internals {
  /** The negotiated frame size. The broker ends the connection over properties that do not fit in one frame. */
  readonly frameMax: number;
  readonly stream: Duplex;
  readonly muxer: { out: { write(frame: Buffer): boolean }; _readIncoming(): void };
  readonly unparsed: { readonly bytes: Buffer; keepOnly(rest: Buffer): void };
  readonly maxFrameSize: number;
  readonly channels: Record<number, { readonly buffer: Duplex }>;
  readonly freeChannels: { set(channel: number): void; clear(channel: number): void };
  recvFrame(): false | { readonly fields?: Partial<MessageProperties> };
  releaseChannel(channel: number): void;
}

const exactIds = new WeakMap<object, Buffer>();

/** Applies the patches below to a new connection, and returns what is needed to write frames to it directly. */
export function patchConnection(model: ChannelModel): Pick<Internals, 'stream' | 'frameMax'> {
  const connection = model.connection as unknown as Internals;
  writeWithoutWaiting(connection);
  reuseChannelNumbersLate(connection);
  keepCorrelationBytes(connection);
  useFastDecoder(connection);
  return connection;
}

/**
 * Makes amqplib write the frames of one tick with one system call, and never wait for the socket to drain. Its frames
 * are few and small, and publishes, which bypass it, can keep the socket full indefinitely.
 */
function writeWithoutWaiting({ muxer, stream }: Internals): void {
  const writeAll = muxer._readIncoming.bind(muxer);
  muxer.out = {
    write(frame) {
      stream.write(frame);
      return true;
    },
  };
  muxer._readIncoming = () => corkDuring(stream, writeAll);
}

/**
 * amqplib reuses a closed channel's number while that channel's last frames still wait to be written. The new
 * channel's opening then overtakes them, and the broker ends the connection.
 */
function reuseChannelNumbersLate(connection: Internals): void {
  const release = connection.releaseChannel.bind(connection);
  connection.releaseChannel = (channel) => {
    connection.channels[channel]?.buffer.once('end', () => connection.freeChannels.clear(channel));
    release(channel);
    connection.freeChannels.set(channel);
  };
}

/** amqplib decodes a correlation id as UTF-8. This saves the original bytes of an id that is not valid UTF-8. */
export function keepCorrelationBytes(connection: Internals): void {
  const receive = connection.recvFrame.bind(connection);
  connection.recvFrame = () => {
    const { bytes } = connection.unparsed;
    const frame = receive();
    const fields = frame ? frame.fields : undefined;
    // The method calls itself until a frame is whole, so only the innermost call has seen the frame's bytes.
    if (fields?.correlationId?.includes('\ufffd') && !exactIds.has(fields)) {
      exactIds.set(fields, Buffer.from(correlationIdIn(bytes)));
    }
    return frame;
  };
}

/** Gives each frame to a {@link FrameReader} first. Call it after {@link keepCorrelationBytes}. */
function useFastDecoder(connection: Internals): void {
  const receive = connection.recvFrame.bind(connection);
  const reader = new FrameReader();
  connection.recvFrame = () => {
    const { unparsed, maxFrameSize } = connection;
    const frame = reader.read(unparsed.bytes, maxFrameSize || Number.POSITIVE_INFINITY);
    if (frame) return frame;
    if (reader.offset > 0) unparsed.keepOnly(unparsed.bytes.subarray(reader.offset));
    reader.offset = 0;
    return receive();
  };
}

/** A received correlation id, byte for byte. */
export function correlationBytes(properties: MessageProperties): Buffer | undefined {
  const text: string | undefined = properties.correlationId;
  return text === undefined ? undefined : (exactIds.get(properties) ?? Buffer.from(text));
}

/** Registers a message that was written without amqplib, which matches confirmations to callbacks by counting. */
export function expectConfirmation(channel: ConfirmChannel, onConfirm: (nack: unknown) => void): void {
  (channel as unknown as { pushConfirmCallback(callback: typeof onConfirm): void }).pushConfirmCallback(onConfirm);
}

export function channelNumber(channel: Channel): number {
  return (channel as Channel & { ch: number }).ch;
}

/** A view of the correlation id in a content header frame that has one. */
function correlationIdIn(frame: Buffer): Buffer {
  const flags = frame.readUInt16BE(19);
  let at = 21;
  // Skip the content type, content encoding, headers, delivery mode and priority, each if it is there.
  if (flags & 0x8000) at += 1 + frame.readUInt8(at);
  if (flags & 0x4000) at += 1 + frame.readUInt8(at);
  if (flags & 0x2000) at += 4 + frame.readUInt32BE(at);
  if (flags & 0x1000) at += 1;
  if (flags & 0x0800) at += 1;
  return frame.subarray(at + 1, at + 1 + frame.readUInt8(at));
}
