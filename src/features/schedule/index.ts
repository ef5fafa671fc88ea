/** `patchbus/schedule`: publishes, posts or calls at set times, on each node or on one of a cluster. */
export type { ScheduleOptions, Tick } from './options.js';
export { type Schedule, schedule } from './schedule.js';
