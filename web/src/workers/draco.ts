// Decode Draco on whichever thread this runs, with the decoder files that three.js ships.

import { HKTexError } from "../decoder/errors.js";

// biome-ignore lint/suspicious/noExplicitAny: Draco's module comes without types.
type Module = any;
export type Numbers =
  Float32Array | Int8Array | Uint8Array | Int16Array | Uint16Array | Uint32Array;
/** By attribute: its id in the stream, and the name of the kind of array that it is read into. */
export type Wanted = Record<string, { id: number; kind: string }>;

export const DRACO_SCRIPT = "draco_wasm_wrapper.js";
export const DRACO_BINARY = "draco_decoder.wasm";

export async function fetched(url: string): Promise<Response> {
  const response = await fetch(url).catch(() => undefined);
  // A development server answers any path with its page.
  if (response?.ok && !response.headers.get("content-type")?.includes("html")) return response;
  throw new HKTexError(`Draco's decoder is not at "${url}". Set the path to its files.`);
}

/** Run Draco's script on the page. It is needed only where no worker can run it. */
export function runScript(src: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const onerror = () => reject(new HKTexError(`Draco's decoder at "${src}" could not be run.`));
    document.head.append(
      Object.assign(document.createElement("script"), { src, onload: resolve, onerror }),
    );
  });
}

/** Starts Draco, whose script must have run. The module is wrapped, as it would pass for a promise. */
export function startDraco(wasmBinary: ArrayBuffer): Promise<{ draco: Module }> {
  return new Promise((resolve, onAbort) => {
    const onModuleLoaded = (draco: Module) => resolve({ draco });
    (globalThis as Module).DracoDecoderModule({ wasmBinary, onModuleLoaded, onAbort });
  });
}

export function decodeDraco(draco: Module, data: Uint8Array, wanted: Wanted) {
  const decoder = new draco.Decoder();
  const mesh = new draco.Mesh();
  const read = (
    kind: string,
    count: number,
    fill: (bytes: number, pointer: number) => void,
  ): Numbers => {
    const Kind = (globalThis as Module)[kind];
    const bytes = count * Kind.BYTES_PER_ELEMENT;
    const pointer = draco._malloc(bytes);
    fill(bytes, pointer);
    const values = new Kind(draco.HEAPF32.buffer, pointer, count).slice();
    draco._free(pointer);
    return values;
  };
  try {
    const status = decoder.DecodeArrayToMesh(new Int8Array(data), data.length, mesh);
    if (!status.ok()) throw new HKTexError(`This glTF file is damaged: ${status.error_msg()}`);
    const indices = read("Uint32Array", 3 * mesh.num_faces(), (...place) =>
      decoder.GetTrianglesUInt32Array(mesh, ...place),
    );
    const attributes = Object.entries(wanted).map(([name, { id, kind }]) => {
      const attribute = decoder.GetAttributeByUniqueId(mesh, id);
      const width: number = attribute.num_components();
      const type = draco[`DT_${kind.replace("Array", "").toUpperCase()}`];
      const values = read(kind, width * mesh.num_points(), (...place) =>
        decoder.GetAttributeDataArrayForAllPoints(mesh, attribute, type, ...place),
      );
      return { name, values, width };
    });
    return { indices, attributes };
  } finally {
    draco.destroy(mesh);
    draco.destroy(decoder);
  }
}
