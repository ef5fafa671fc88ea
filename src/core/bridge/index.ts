export { type Bridge, type BridgeOptions, type BridgeRoutes, type BridgeStatus, bridge } from './bridge.js';
export type { CloudEventAttributes, CloudEventsOptions } from './cloud-events.js';
export type { InboundEvent, InboundRoute } from './inbound-route.js';
export type { OutboundRoute, OutboundStatus } from './outbound-route.js';
export { type Relay, type RelayOptions, type RelayStatus, relay } from './relay.js';
export type { RelayRoute } from './relay-route.js';
export type { Rename } from './rename.js';
export type { AddedRoutes, RouteStatus } from './route-table.js';
