// A worker's side of the exchange with pool.ts.

export interface Reply<Result> {
  result?: Result;
  error?: { name: string; message: string };
}

function buffersIn(value: unknown, found = new Set<ArrayBuffer>()): Set<ArrayBuffer> {
  if (ArrayBuffer.isView(value)) found.add(value.buffer as ArrayBuffer);
  else if (value && typeof value === "object")
    for (const member of Object.values(value)) buffersIn(member, found);
  return found;
}

/** Say that the worker has started, and then answer each request. */
export function answerWith<Request, Result>(work: (request: Request) => Result | Promise<Result>) {
  self.onmessage = async ({ data }: MessageEvent<Request>) => {
    try {
      const result = await work(data);
      self.postMessage({ result }, { transfer: [...buffersIn(result)] });
    } catch (error) {
      const { name, message } = error as Error;
      self.postMessage({ error: { name, message } });
    }
  };
  self.postMessage({});
}
