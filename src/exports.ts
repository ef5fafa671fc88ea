/** What `patchbus` exports on every platform. Only `connect` differs, by the adapters that it can load. */
export type { Adapter, Capabilities, Credentials, TlsOptions } from './core/adapter/contract.js';
export * from './core/bridge/index.js';
export type {
  Bus,
  BusState,
  BusStatus,
  Handler,
  RequestHandler,
  Subscription,
  SubscriptionStatus,
} from './core/bus/bus.js';
export type { Message } from './core/bus/message.js';
export type { Middleware, OutgoingMessage, Recipient } from './core/bus/middleware.js';
export type * from './core/bus/options.js';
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
export { type Relay, type RelayOptions, type RelayStatus, relay } from './core/relay/relay.js';
export type { RelayRoute } from './core/relay/relay-route.js';
export type { Rename } from './core/routing/rename.js';
export type { AddedRoutes, RouteStatus } from './core/routing/route-table.js';
export * from './core/streams/index.js';
