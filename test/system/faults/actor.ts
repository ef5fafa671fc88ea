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

/** One of a trial's processes. */
export class Actor {
  /** Its exit code, or the signal that ended it. */
  ending = undefined;
  stderr = '';
  #child;
  #said = new Map();

  constructor(script, args, hear = () => {}) {
    this.name = `${script} ${args.join(' ')}`;
    this.#child = spawn(process.execPath, ['--expose-gc', compiled(`test/system/faults/${script}`), ...args]);
    this.#child.on('close', (code, signal) => (this.ending = signal ?? code));
    this.#child.stdin.on('error', () => {});
    this.#child.stderr.on('data', (text) => (this.stderr += text));
    createInterface({ input: this.#child.stdout }).on('line', (line) => {
      const [word, ...rest] = line.split(' ');
      this.#said.set(word, rest);
      hear(word, rest, this);
    });
  }

  tell(command) {
    this.#child.stdin.write(`${command}\n`);
  }

  /** Resolves to the rest of the line that starts with `word`. */
  async hears(word) {
    await until(`${this.name} says "${word}"`, () => this.#said.has(word) || this.ending !== undefined);
    const rest = this.#said.get(word);
    if (!this.#said.delete(word)) throw new Error(`${this.name} ended with ${this.ending}:\n${this.stderr}`);
    return rest;
  }

  ask(command, word) {
    this.tell(command);
    return this.hears(word);
  }

  async ends(expected) {
    await until(`${this.name} ends`, () => this.ending !== undefined);
    if (this.ending !== expected) throw new Error(`${this.name} ended with ${this.ending}:\n${this.stderr}`);
  }

  close() {
    this.tell('close');
    return this.ends(0);
  }

  async kill() {
    this.#child.kill('SIGKILL');
    await until(`${this.name} ends`, () => this.ending !== undefined);
  }
}
