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

/** Returns where a page's import map has three.js's own copy of a file, or else its bare name. */
function shippedWithThree(name: string): string {
  try {
    return import.meta.resolve(`three/addons/libs/draco/gltf/${name}`);
  } catch {
    return name;
  }
}

async function startedOnPage({ decoderPath, decoderPaths }: Loader) {
  const [script, binary] = [DRACO_SCRIPT, DRACO_BINARY].map((name) =>
    decoderPath ? decoderPath + name : shippedWithThree(name),
  );
  const bytes = await (await fetched(decoderPaths?.wasm ?? binary)).arrayBuffer();
  await runScript(decoderPaths?.js ?? script);
  return startDraco(bytes);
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
