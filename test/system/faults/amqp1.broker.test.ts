import { declareShortRun } from './short-run.js';

await declareShortRun('amqp1');
