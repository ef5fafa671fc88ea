import type { IClientOptions } from 'mqtt';

/** Publishes take the packet ids up to this one, and MQTT.js those above it. */
export const LAST_PUBLISH_ID = 32_767;

/** The packet ids for MQTT.js's own SUBSCRIBEs. It skips those that are in use itself. */
export function subscriptionIds(): IClientOptions['messageIdProvider'] {
  let last = 65_535;
  const allocate = (): number => {
    last = last === 65_535 ? LAST_PUBLISH_ID + 1 : last + 1;
    return last;
  };
  return { allocate, getLastAllocated: () => last, register: () => true, deallocate() {}, clear() {} };
}
