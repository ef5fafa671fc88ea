import { declareShortRun } from './short-run.js';

await declareShortRun('websocket');
