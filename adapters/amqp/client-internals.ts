/** Every use of amqplib beyond its documented API. That is why its version is pinned. */
import type { Duplex } from 'node:stream';
import type { Channel, ChannelModel, ConfirmChannel, MessageProperties } from 'amqplib';
import { corkDuring } from '../shared/cork.js';
import { type Frame, FrameReader } from './delivery-frames.js';
import { FRAME_START, FrameType } from './frames.js';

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
  accept(frame: Frame): void;
  releaseChannel(channel: number): void;
}

/** Where the property flags are in a content header frame: after its class, weight and body size. */
const PROPERTIES_START = FRAME_START + 12;
const CHANNEL_OPEN_OK = (20 << 16) | 11;
const CHANNEL_CLOSE = (20 << 16) | 40;
const bytesByProperties = new WeakMap<object, Buffer>();

/** Applies the patches below to a new connection, and returns what is needed to write frames to it directly. */
export function patchConnection(model: ChannelModel): Pick<Internals, 'stream' | 'frameMax'> {
  const connection = model.connection as unknown as Internals;
  writeWithoutWaiting(connection);
  reuseChannelNumbersLate(connection);
  ignoreRepeatedCloses(connection);
  keepPropertyBytes(connection);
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

/**
 * After a consumer timeout, RabbitMQ closes the channel again at each check until it has the answer. amqplib would end
 * the connection over the second close, or take it for that of a new channel with the same number.
 */
function ignoreRepeatedCloses(connection: Internals): void {
  const accept = connection.accept.bind(connection);
  const closed = new Set<number>();
  connection.accept = (frame) => {
    if (frame.id === CHANNEL_OPEN_OK) closed.delete(frame.channel);
    else if (frame.id === CHANNEL_CLOSE) {
      if (closed.has(frame.channel)) return;
      closed.add(frame.channel);
    }
    accept(frame);
  };
}

/** amqplib's decoder loses the types of headers, their repeats, and bytes that are not UTF-8. This saves the bytes. */
function keepPropertyBytes(connection: Internals): void {
  const receive = connection.recvFrame.bind(connection);
  connection.recvFrame = () => {
    const { bytes } = connection.unparsed;
    const frame = receive();
    const fields = frame ? frame.fields : undefined;
    if (!fields || bytes[0] !== FrameType.header || bytes.length < FRAME_START) return frame;
    const end = FRAME_START + bytes.readUInt32BE(3);
    // The method calls itself until a frame is whole, so only the innermost call has seen the frame's bytes.
    if (end < bytes.length) bytesByProperties.set(fields, bytes.subarray(PROPERTIES_START, end));
    return frame;
  };
}

/** Gives each frame to a {@link FrameReader} first. Call it after {@link keepPropertyBytes}. */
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

/** The bytes of received properties, from their flags on, unless the {@link FrameReader} has read them. */
export function propertyBytes(properties: MessageProperties): Buffer | undefined {
  return bytesByProperties.get(properties);
}

/** Registers a message that was written without amqplib, which matches confirmations to callbacks by counting. */
export function expectConfirmation(channel: ConfirmChannel, onConfirm: (nack: unknown) => void): void {
  (channel as unknown as { pushConfirmCallback(callback: typeof onConfirm): void }).pushConfirmCallback(onConfirm);
}

export function channelNumber(channel: Channel): number {
  return (channel as Channel & { ch: number }).ch;
}
