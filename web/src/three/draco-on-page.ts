// Decode Draco on the page's own thread. This is a file of its own, which few pages ever fetch.

import { BufferAttribute, BufferGeometry } from "three";
import {
  DRACO_BINARY,
  DRACO_SCRIPT,
  decodeDraco,
  fetched,
  runScript,
  startDraco,
} from "../workers/draco.js";
import type { Loader } from "./draco.js";

const started = new WeakMap<Loader, ReturnType<typeof startDraco>>();

/** Returns the addresses at which Draco's script and its binary may be, the likeliest first. */
function candidates({ decoderPath, decoderPaths }: Loader): (() => (string | URL)[])[] {
  const names = [DRACO_SCRIPT, DRACO_BINARY];
  if (decoderPaths) return [() => [decoderPaths.js, decoderPaths.wasm]];
  if (decoderPath) return [() => names.map((name) => decoderPath + name)];
  return [
    () => names.map((name) => import.meta.resolve(`three/addons/libs/draco/gltf/${name}`)),
    // A bundler finds these two only if they are spelt out.
    () => [
      new URL("three/examples/jsm/libs/draco/gltf/draco_wasm_wrapper.js", import.meta.url),
      new URL("three/examples/jsm/libs/draco/gltf/draco_decoder.wasm", import.meta.url),
    ],
    // A development server has the package where it was installed.
    () => names.map((name) => `/node_modules/three/examples/jsm/libs/draco/gltf/${name}`),
    () => names,
  ];
}

async function startedOnPage(loader: Loader) {
  let failure: unknown;
  for (const addresses of candidates(loader)) {
    try {
      const [script, binary] = addresses().map(String);
      const bytes = await (await fetched(binary)).arrayBuffer();
      await runScript(script);
      return await startDraco(bytes);
    } catch (error) {
      failure = error;
    }
  }
  throw failure;
}

/** `ids` and `kinds` give each attribute's id in the stream, and the name of its kind of array. */
export async function decode(
  loader: Loader,
  data: Uint8Array,
  ids: Record<string, number>,
  kinds: Record<string, string>,
): Promise<BufferGeometry> {
  const starting = started.get(loader) ?? startedOnPage(loader);
  started.set(loader, starting);
  const wanted = Object.entries(ids).map(([name, id]) => [name, { id, kind: kinds[name] }]);
  const { indices, attributes } = decodeDraco(
    (await starting).draco,
    data,
    Object.fromEntries(wanted),
  );
  const geometry = new BufferGeometry().setIndex(new BufferAttribute(indices, 1));
  for (const { name, values, width } of attributes)
    geometry.setAttribute(name, new BufferAttribute(values, width));
  return geometry;
}
