export { type Relay, type RelayOptions, type RelayStatus, relay } from '../relay/relay.js';
export type { RelayRoute } from '../relay/relay-route.js';
export type { Rename } from '../routing/rename.js';
export type { AddedRoutes, RouteStatus } from '../routing/route-table.js';
export { type Bridge, type BridgeOptions, type BridgeRoutes, type BridgeStatus, bridge } from './bridge.js';
export type { CloudEventAttributes, CloudEventsOptions } from './cloud-events.js';
export type { InboundEvent, InboundRoute } from './inbound-route.js';
export type { OutboundRoute, OutboundStatus } from './outbound-route.js';
