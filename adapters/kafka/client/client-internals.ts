/**
 * Every import of kafkajs. The adapter uses its connection, its SASL and its request codecs, none of which it
 * documents, so its version is pinned. Its producer and consumer stay unused: they hide per-partition errors, cannot
 * hold back one partition or read without a group, and stop every member for each rebalance.
 */
import type { Socket } from 'node:net';
// @ts-expect-error kafkajs declares no types for its inner modules.
import plain from 'kafkajs/src/broker/saslAuthenticator/plain.js';
// @ts-expect-error As above.
import scram256 from 'kafkajs/src/broker/saslAuthenticator/scram256.js';
// @ts-expect-error As above.
import scram512 from 'kafkajs/src/broker/saslAuthenticator/scram512.js';
// @ts-expect-error As above.
import KafkaJsConnection from 'kafkajs/src/network/connection.js';
// @ts-expect-error As above.
import KafkaJsDecoder from 'kafkajs/src/protocol/decoder.js';
// @ts-expect-error As above.
import KafkaJsEncoder from 'kafkajs/src/protocol/encoder.js';
// @ts-expect-error As above.
import errors from 'kafkajs/src/protocol/error.js';
// @ts-expect-error As above.
import apiKeys from 'kafkajs/src/protocol/requests/apiKeys.js';
// @ts-expect-error As above.
import protocol from 'kafkajs/src/protocol/requests/index.js';
import type { Credentials } from '../../../src/core/adapter/index.js';

export interface Encoder {
  readonly buffer: Buffer;
  writeBoolean(value: boolean): Encoder;
  writeInt16(value: number): Encoder;
  writeInt32(value: number): Encoder;
  writeUVarInt(value: number): Encoder;
  writeString(value: string | null): Encoder;
  writeUVarIntString(value: string): Encoder;
  writeBytes(value: Buffer): Encoder;
  writeBuffer(value: Buffer): Encoder;
  writeArray(values: readonly (string | number | Encoder)[]): Encoder;
}

export interface Decoder {
  forward(bytes: number): void;
  readBoolean(): boolean;
  readInt16(): number;
  readInt32(): number;
  readInt64(): bigint;
  readUVarInt(): number;
  readString(): string;
  readUVarIntString(): string;
  readBytes(length?: number): Buffer | null;
  readArray<T>(read: () => T): T[];
  readUVarIntArray<T>(read: () => T): T[];
}

/** One request, and how to read its response. */
export interface Codec {
  readonly request: { readonly apiVersion: number; encode(): Promise<Encoder> };
  readonly response: { decode(bytes: Buffer): Promise<unknown> };
}

/** What the broker supports, by API key. */
export type Versions = Record<number, { readonly maxVersion: number }>;

export interface ConnectionConfig {
  readonly host: string;
  readonly port: number;
  readonly clientId: string;
  readonly connectionTimeout: number;
  readonly sasl: object | undefined;
  readonly reauthenticationThreshold: number | undefined;
  socketFactory(request: { onConnect(): void }): Socket;
}

export interface KafkaJsClient {
  connect(): Promise<unknown>;
  /** Logs in, if there are SASL settings. */
  logIn(versions: Versions): Promise<void>;
  /** Resolves with the response whatever its error codes. */
  send(codec: Codec): Promise<unknown>;
  /** Clears kafkajs's timers. The caller closes the socket. */
  release(): void;
}

const SASL_PROVIDERS = { plain, 'scram-sha-256': scram256, 'scram-sha-512': scram512 };
const ignore = (): void => {};
const SILENT = { debug: ignore, info: ignore, warn: ignore, error: ignore, namespace: (): object => SILENT };

export const newEncoder = (): Encoder => new KafkaJsEncoder();
export const newDecoder = (bytes: Buffer): Decoder => new KafkaJsDecoder(bytes);

/** The name and text of one of Kafka's error codes, and whether trying again can help. */
export function describeCode(code: number): { type: string; message: string; retriable: boolean } {
  return errors.createErrorFromCode(code);
}

export function maxVersion(versions: Versions, api: string): number {
  return versions[apiKeys[api]]?.maxVersion ?? -1;
}

/** The codec of the highest version that kafkajs and the broker share. */
export function kafkaJsCodec(versions: Versions, api: string, args: unknown): Codec {
  return protocol.lookup(versions)(apiKeys[api], protocol.requests[api])(args);
}

/** SASL settings that ask for the credentials at each login, since a broker may demand one in mid-connection. */
export function saslSettings(
  mechanism: keyof typeof SASL_PROVIDERS,
  credentials: () => Promise<Credentials | undefined>,
): object {
  const authenticationProvider = (login: unknown) => ({
    authenticate: async () =>
      SASL_PROVIDERS[mechanism]({ password: '', ...(await credentials()) })(login).authenticate(),
  });
  return { mechanism, authenticationProvider };
}

/** @param onBadFrame Called when the bytes that arrive are not Kafka's protocol. */
export function createConnection(config: ConnectionConfig, onBadFrame: (cause: unknown) => void): KafkaJsClient {
  // Its own request timeout polls ten times a second, and leaves the stalled socket open.
  const connection = new KafkaJsConnection({ ...config, logger: SILENT, enforceRequestTimeout: false });
  stopIdleTimer(connection.requestQueue);
  catchFramingErrors(connection, onBadFrame);
  return {
    connect: () => connection.connect(),
    logIn(versions) {
      connection.setVersions(versions);
      connection.setSupportAuthenticationProtocol(true);
      return connection.authenticate();
    },
    // kafkajs's own `parse` throws for the first partition with an error, which hides the results of the others.
    send: ({ request, response }) =>
      connection.send({ request, response: { decode: response.decode, parse: (data: unknown) => data } }),
    release: () => connection.requestQueue.destroy(),
  };
}

/** After its first response, kafkajs re-arms a timer with a negative delay for ever: 800 wake-ups a second. */
function stopIdleTimer(queue: { pending: unknown[]; scheduleCheckPendingRequests(): void }): void {
  const schedule = queue.scheduleCheckPendingRequests.bind(queue);
  queue.scheduleCheckPendingRequests = () => {
    if (queue.pending.length > 0) schedule();
  };
}

/** kafkajs reads frames inside the socket's `'data'` event, where a throw would end the process. */
function catchFramingErrors(
  connection: { processData(bytes: Buffer): void },
  onBadFrame: (cause: unknown) => void,
): void {
  const read = connection.processData.bind(connection);
  connection.processData = (bytes) => {
    try {
      read(bytes);
    } catch (cause) {
      onBadFrame(cause);
    }
  };
}
