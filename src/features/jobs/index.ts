/** `patchbus/jobs`: hands a group's dead letters back to it. */
export { type RedriveOptions, redrive } from './redrive.js';
export { acceptRedrives } from './redrive-consumer.js';
