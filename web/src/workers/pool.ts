// A few workers, which end when there is nothing left to do. Without any, the page's thread works.

import type { Reply } from "./serving.js";

const MOST_WORKERS = 4;
/** A worker that has not started by then never will. */
const START_MILLISECONDS = 10_000;

/** What a sealed function returns (see three/sealed.ts). */
export interface Sealed<Request, Result> {
  work(request: Request): Result | Promise<Result>;
  HKTexError: new (message: string) => Error;
  UnsuitableError: new (message: string) => Error;
}

/** Returns the worker's next reply, or nothing if it fails or is late. */
function replyOf<Result>(worker: Worker, milliseconds?: number) {
  return new Promise<Reply<Result> | undefined>((resolve) => {
    worker.onmessage = ({ data }) => resolve(data);
    worker.onerror = worker.onmessageerror = () => resolve(undefined);
    if (milliseconds) setTimeout(resolve, milliseconds, undefined);
  });
}

/** Returns a worker that runs a script. A page's security policy may forbid that. */
async function started(script: string): Promise<Worker | undefined> {
  const url = URL.createObjectURL(new Blob([script], { type: "text/javascript" }));
  try {
    const worker = new Worker(url);
    if (await replyOf(worker, START_MILLISECONDS)) return worker;
    worker.terminate();
  } catch {
    // The caller does the work itself.
  } finally {
    URL.revokeObjectURL(url);
  }
  return undefined;
}

export class Pool<Request, Result> {
  private waiting: { request: Request; settle: (outcome: Promise<Result>) => void }[] = [];
  private running = 0;

  /** `prelude` is a script that each worker runs first. `prepare` does the same for the page. */
  constructor(
    private seal: () => unknown,
    private here: Sealed<Request, Result>,
    private prelude = "",
    private prepare = async () => {},
  ) {}

  private async answer(request: Request, worker?: Worker): Promise<Result> {
    worker?.postMessage(request);
    const reply = worker && (await replyOf<Result>(worker));
    if (!reply) {
      await this.prepare();
      return this.here.work(request);
    }
    if (!reply.error) return reply.result as Result;
    const { UnsuitableError, HKTexError } = this.here;
    throw new (reply.error.name === "UnsuitableError" ? UnsuitableError : HKTexError)(
      reply.error.message,
    );
  }

  private async drain() {
    this.running++;
    const worker = await started(`${this.prelude};\n(${this.seal})().serve()`);
    for (let job = this.waiting.shift(); job; job = this.waiting.shift()) {
      const outcome = this.answer(job.request, worker);
      job.settle(outcome);
      await outcome.catch(() => {});
    }
    worker?.terminate();
    this.running--;
  }

  run(request: Request): Promise<Result> {
    return new Promise((settle) => {
      this.waiting.push({ request, settle });
      if (this.running < Math.min(globalThis.navigator?.hardwareConcurrency ?? 2, MOST_WORKERS))
        this.drain();
    });
  }
}
