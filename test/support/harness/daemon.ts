import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, statSync } from 'node:fs';
import { basename, join } from 'node:path';
import { killAtExit } from './cleanup.js';
import { lastLines } from './programs.js';
import { whileProgressing } from './progress.js';

/** How long a server that is stopping may log nothing before it is killed. */
const STOP_PATIENCE = 60_000;

export interface Command {
  readonly file: string;
  readonly args: readonly string[];
  readonly env?: NodeJS.ProcessEnv;
}

interface Running {
  readonly child: ChildProcess;
  readonly exited: Promise<void>;
}

/** A server program that can be started repeatedly in one folder. It does not keep this process alive. */
export class Daemon {
  readonly #command: Command;
  readonly #folder: string;
  readonly #logFile: string;
  #running: Running | undefined;

  constructor(command: Command, folder: string) {
    this.#command = command;
    this.#folder = folder;
    this.#logFile = join(folder, `${basename(command.file)}.out`);
  }

  get pid(): number | undefined {
    return this.#running?.child.pid;
  }

  log(): string {
    return readFileSync(this.#logFile, 'utf8');
  }

  get logSize(): number {
    return statSync(this.#logFile).size;
  }

  async start(): Promise<void> {
    if (this.#running) return;
    const { file, args, env } = this.#command;
    // A file, because a pipe would block the server whenever this process is too busy to read it.
    const log = openSync(this.#logFile, 'a');
    const child = spawn(file, args, { cwd: this.#folder, env, detached: true, stdio: ['ignore', log, log] });
    closeSync(log);
    const group = child.pid;
    if (group === undefined) throw (await once(child, 'error'))[0];
    const unregister = killAtExit(group);
    const exited = once(child, 'exit').then(() => {
      killGroup(group);
      unregister();
      this.#running = undefined;
    });
    child.unref();
    this.#running = { child, exited };
  }

  /** Runs a program that ends by itself, and rejects unless it succeeds. */
  async complete(): Promise<void> {
    await this.start();
    const { child, exited } = this.#running as Running;
    child.ref();
    await exited;
    if (child.exitCode !== 0) throw new Error(`${this.#command.file} failed:\n${lastLines(this.log(), 40)}`);
  }

  async stop(): Promise<void> {
    if (!this.#running) return;
    this.#running.child.kill('SIGTERM');
    if (
      await whileProgressing(
        () => !this.#running,
        () => this.logSize,
        STOP_PATIENCE,
      )
    )
      return;
    await this.kill();
    throw new Error(`${this.#command.file} hung while stopping, and was killed.`);
  }

  async kill(): Promise<void> {
    if (!this.#running) return;
    const { child, exited } = this.#running;
    child.ref();
    killGroup(child.pid as number);
    await exited;
  }
}

function killGroup(group: number): void {
  try {
    process.kill(-group, 'SIGKILL');
  } catch {
    // The group has no member left.
  }
}
