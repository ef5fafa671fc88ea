/** `patchbus/services`: an object's methods, called across the bus. */
export { currentCall, type ExposeOptions, expose } from './expose.js';
export { type Remote, type RemoteOptions, remote } from './remote.js';
