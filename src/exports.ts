/** What `patchbus` exports on every platform. Only `connect` differs, by the adapters that it can load. */
export type { Adapter, Capabilities, Credentials, TlsOptions } from './core/adapter/contract.js';
export * from './core/bridge/index.js';
export type { Bus, BusState, BusStatus, Handler, RequestHandler, Subscription } from './core/bus/bus.js';
export type { Message } from './core/bus/message.js';
export type { Middleware, OutgoingMessage, Recipient } from './core/bus/middleware.js';
export type * from './core/bus/options.js';
export type { SubscriptionStatus } from './core/bus/subscribe/consumer-runner.js';
export type { Schema } from './core/channels/standard-schema.js';
export {
  type ChannelLike,
  channel,
  type DataOf,
  type Params,
  type ParamsOf,
  type ReplyOf,
  type TypedChannel,
} from './core/channels/typed-channel.js';
export type { Codec } from './core/codecs/codecs.js';
export { type ErrorCode, MessagingError } from './core/errors/messaging-error.js';
export type { Logger } from './core/errors/reporter.js';
export * from './core/events/index.js';
export * from './core/streams/index.js';
