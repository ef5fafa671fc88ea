export { asyncApi } from './document.js';
export type { AsyncApiChannel, AsyncApiDocument, AsyncApiInfo, AsyncApiOptions, AsyncApiServer } from './options.js';
