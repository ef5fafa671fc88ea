import { Fifo } from '../../async/fifo.js';
import { Condition } from '../../async/waiting.js';

export interface Pace {
  readonly concurrency: number;
  /** Jobs need only start in order, so that those with one key may overlap. */
  readonly pipelined?: boolean | undefined;
}

/** Runs jobs in order, so many at a time, and never two with the same key. It starts out paused. */
export class Scheduler<Job extends { readonly key: string | undefined }> {
  waiting = 0;
  running = 0;
  readonly idle = new Condition(() => this.waiting + this.running === 0);
  readonly #concurrency: number;
  readonly #keyed: boolean;
  readonly #run: (job: Job) => Promise<void> | undefined;
  readonly #ready = new Fifo<Job>();
  /** For each key with a job ready or running, the jobs behind that one. */
  readonly #keys = new Map<string, Fifo<Job>>();
  #started = false;
  #pumping = false;

  /** @param run Neither throws nor rejects. It returns nothing if it has finished already. */
  constructor({ concurrency, pipelined }: Pace, run: (job: Job) => Promise<void> | undefined) {
    this.#concurrency = concurrency;
    this.#keyed = concurrency > 1 && !pipelined;
    this.#run = run;
  }

  start(): void {
    this.#started = true;
    this.#pump();
  }

  add(job: Job): void {
    this.waiting++;
    const key = this.#keyOf(job);
    const behind = key === undefined ? undefined : this.#keys.get(key);
    if (behind) {
      behind.push(job);
      return;
    }
    if (key !== undefined) this.#keys.set(key, new Fifo());
    this.#ready.push(job);
    this.#pump();
  }

  /** Forgets the jobs that have not started. */
  clear(): void {
    for (const behind of this.#keys.values()) behind.clear();
    for (const { key } of this.#ready.clear()) if (key !== undefined) this.#keys.delete(key);
    this.waiting = 0;
    this.idle.check();
  }

  #keyOf(job: Job): string | undefined {
    return this.#keyed ? job.key : undefined;
  }

  #pump(): void {
    if (this.#pumping || !this.#started) return;
    this.#pumping = true;
    while (this.running < this.#concurrency && this.#ready.size > 0) {
      const job = this.#ready.shift() as Job;
      this.waiting--;
      this.running++;
      const pending = this.#run(job);
      if (!pending) this.#finish(job);
      else
        pending.then(() => {
          this.#finish(job);
          this.#pump();
        });
    }
    this.#pumping = false;
    this.idle.check();
  }

  #finish(job: Job): void {
    this.running--;
    const key = this.#keyOf(job);
    if (key === undefined) return;
    const next = this.#keys.get(key)?.shift();
    if (next) this.#ready.push(next);
    else this.#keys.delete(key);
  }
}
