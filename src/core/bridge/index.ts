export { type Bridge, type BridgeOptions, type BridgeRoutes, type BridgeStatus, bridge } from './bridge.js';
export type { CloudEventAttributes, CloudEventsOptions } from './cloud-events.js';
export type { InboundEvent, InboundRoute } from './inbound-route.js';
export type { OutboundRoute, OutboundStatus } from './outbound-route.js';
