/// <reference lib="esnext.disposable" preserve="true" />
export { connect } from './connect.js';
export * from './exports.js';
