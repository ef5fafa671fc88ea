import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { compiled } from '../../support/harness/compile.js';

/** Anything that takes longer than this has hung. */
const PATIENCE = 90_000;

export async function until(what, holds) {
  const deadline = Date.now() + PATIENCE;
  while (!holds()) {
    if (Date.now() > deadline) throw new Error(`Gave up waiting until ${typeof what === 'function' ? what() : what}.`);
    await sleep(10);
  }
}

/** One of a run's processes. child-protocol.ts is the other end of its commands and reports. */
export class ChildProgram {
  /** Its exit code, or the signal that ended it. */
  exit = undefined;
  stderr = '';
  #child;
  #reports = new Map();

  constructor(script, args, onReport = () => {}) {
    this.name = `${script} ${args.join(' ')}`;
    this.#child = spawn(process.execPath, ['--expose-gc', compiled(`test/system/faults/${script}`), ...args]);
    this.#child.on('close', (code, signal) => (this.exit = signal ?? code));
    this.#child.stdin.on('error', () => {});
    this.#child.stderr.on('data', (text) => (this.stderr += text));
    createInterface({ input: this.#child.stdout }).on('line', (line) => {
      const [word, ...rest] = line.split(' ');
      this.#reports.set(word, rest);
      onReport(word, rest, this);
    });
  }

  send(command) {
    this.#child.stdin.write(`${command}\n`);
  }

  /** Resolves to the rest of the line that starts with `word`. */
  async reported(word) {
    await until(`${this.name} reports "${word}"`, () => this.#reports.has(word) || this.exit !== undefined);
    const rest = this.#reports.get(word);
    if (!this.#reports.delete(word)) throw new Error(`${this.name} ended with ${this.exit}:\n${this.stderr}`);
    return rest;
  }

  request(command, word) {
    this.send(command);
    return this.reported(word);
  }

  async exitsWith(expected) {
    await until(`${this.name} ends`, () => this.exit !== undefined);
    if (this.exit !== expected) throw new Error(`${this.name} ended with ${this.exit}:\n${this.stderr}`);
  }

  close() {
    this.send('close');
    return this.exitsWith(0);
  }

  async kill() {
    this.#child.kill('SIGKILL');
    await until(`${this.name} ends`, () => this.exit !== undefined);
  }
}
