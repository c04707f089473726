// A few workers, which end when there is nothing left to decode.

import { makeDecoder } from "./sealed.js";
import type { Request, Tables } from "./tables.js";

export const decoder = makeDecoder();
const { buildTables, HKTexError, UnsuitableError } = decoder;
const MOST_WORKERS = 4;

type Job = {
  request: Request;
  resolve: (tables: Tables) => void;
  reject: (error: unknown) => void;
};
const waiting: Job[] = [];
let running = 0;

function inWorker(worker: Worker, request: Request) {
  return new Promise<{ tables?: Tables; name?: string; message?: string } | undefined>(
    (resolve) => {
      worker.onmessage = ({ data }) => resolve(data);
      worker.onerror = () => resolve(undefined);
      worker.postMessage(request);
    },
  );
}

async function work() {
  running++;
  const url = URL.createObjectURL(
    new Blob([`(${makeDecoder})().serve()`], { type: "text/javascript" }),
  );
  let worker = typeof Worker === "undefined" ? undefined : new Worker(url);
  for (let job = waiting.shift(); job; job = waiting.shift()) {
    try {
      const answer = worker && (await inWorker(worker, job.request));
      // A page's security policy may forbid the worker, or a transpiler have broken the seal.
      if (!answer) worker = undefined;
      else if (!answer.tables)
        throw new (answer.name === "UnsuitableError" ? UnsuitableError : HKTexError)(
          answer.message,
        );
      job.resolve(answer?.tables ?? buildTables(job.request));
    } catch (error) {
      job.reject(error);
    }
  }
  worker?.terminate();
  URL.revokeObjectURL(url);
  running--;
}

export function decodeTables(request: Request): Promise<Tables> {
  return new Promise((resolve, reject) => {
    waiting.push({ request, resolve, reject });
    if (running < Math.min(globalThis.navigator?.hardwareConcurrency ?? 2, MOST_WORKERS)) work();
  });
}
