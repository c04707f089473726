// three.js's Draco loader waits for ever if its worker cannot start. This stands between.

import type { BufferGeometry } from "three";
import type { GLTFParser } from "three/addons/loaders/GLTFLoader.js";

/** What GLTFLoader uses of a DRACOLoader, and what its versions know of their files. */
export interface Loader {
  decodeDracoFile(
    data: ArrayBuffer,
    done: (geometry: BufferGeometry) => void,
    ids: Record<string, number>,
    kinds: Record<string, string>,
    colourSpace: string,
    fail: (error: unknown) => void,
  ): void;
  decoderConfig?: { wasmBinary?: ArrayBuffer };
  decoderPath?: string;
  decoderPaths?: { js: string; wasm: string };
  decoderPending?: Promise<unknown>;
  workerSourceURL?: string;
}

/** Let a file's Draco data be decoded on the page's own thread if the loader's workers fail. */
export function guardDraco(parser: GLTFParser) {
  const extension = parser.extensions.KHR_draco_mesh_compression as
    | { dracoLoader?: Loader }
    | undefined;
  const loader = extension?.dracoLoader;
  // A loader of another make is left alone.
  if (!extension || !loader?.decoderPending) return;
  const found = loader.decoderPending.then(() => {
    // A development server answers any path with its page. WebAssembly starts with a zero.
    if (new Uint8Array(loader.decoderConfig?.wasmBinary as ArrayBuffer)[0]) throw new Error();
  });
  const failure = found.then(
    () =>
      new Promise((_, reject) => {
        // A worker that starts says nothing, so only a failure ever comes of this one.
        const trial = new Worker(loader.workerSourceURL ?? "");
        trial.onerror = reject;
        setTimeout(() => trial.terminate(), 10_000);
      }),
  );
  failure.catch(() => {});
  extension.dracoLoader = {
    decodeDracoFile(data, done, ids, kinds, colourSpace, fail) {
      const copy = new Uint8Array(data.slice(0));
      const theirs = new Promise<BufferGeometry>((resolve, reject) =>
        found
          .then(() => loader.decodeDracoFile(data, resolve, ids, kinds, colourSpace, reject))
          .catch(reject),
      );
      const ours = async () =>
        (await import("./draco-on-page.js")).decode(loader, copy, ids, kinds);
      Promise.race([theirs, failure as Promise<never>])
        .catch(ours)
        .then(done, fail);
    },
  };
}
