/** `patchbus/pandino`: the bridge, for the EventAdmin of a Pandino framework. */
export { bridge } from './bridge.js';
export type { PandinoContext } from './framework.js';
