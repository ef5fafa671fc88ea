import { quickTrial } from './quick-trial.js';

await quickTrial('kafka');
