/** What `patchbus` exports on every platform. Only `connect` differs, by the adapters that it can load. */
export type { Adapter, Capabilities, Credentials, TlsOptions } from './adapter/contract.js';
export * from './bridge/index.js';
export type { Bus, BusState, BusStatus, Handler, RequestHandler, Subscription } from './bus/bus.js';
export type { SubscriptionStatus } from './bus/intake.js';
export type { Message } from './bus/message.js';
export type { Middleware, OutgoingMessage, Recipient } from './bus/middleware.js';
export type * from './bus/options.js';
export type { Schema } from './channels/standard-schema.js';
export {
  type ChannelLike,
  channel,
  type DataOf,
  type Params,
  type ParamsOf,
  type ReplyOf,
  type TypedChannel,
} from './channels/typed-channel.js';
export type { Codec } from './codecs/codecs.js';
export { type ErrorCode, MessagingError } from './errors/messaging-error.js';
export type { Logger } from './errors/reporter.js';
export * from './events/index.js';
export * from './streams/index.js';
