import { quickTrial } from '../faults/quick-trial.js';

await quickTrial('amqp1');
