// A GLB file that can be read, added to and written again.

import { HKTexError } from "../decoder/errors.js";

export const KERNELS = "HKTEX_kernels";

// biome-ignore lint/suspicious/noExplicitAny: glTF's objects are open, and most members only pass through.
export type Json = Record<string, any>;

export interface Primitive extends Json {
  attributes: Record<string, number>;
  targets?: Record<string, number>[];
  indices?: number;
  material?: number;
}

export interface Mesh extends Json {
  primitives: Primitive[];
}

const [MAGIC, JSON_CHUNK, BINARY_CHUNK] = [0x46546c67, 0x4e4f534a, 0x004e4942];
const [FILE_HEAD, CHUNK_HEAD] = [12, 8];

export const aligned = (length: number) => 4 * Math.ceil(length / 4);

/** Call `visit` on each object that names a buffer view. What a user has put in `extras` is theirs. */
function forViewOwners(value: unknown, visit: (owner: Json) => void) {
  if (!value || typeof value !== "object") return;
  if (typeof (value as Json).bufferView === "number") visit(value as Json);
  for (const [key, member] of Object.entries(value))
    if (key !== "extras") forViewOwners(member, visit);
}

export class Document {
  readonly json: Json & { meshes?: Mesh[] };
  readonly binary: Uint8Array;
  /** The bytes of the buffer views that are not in `binary`. */
  readonly newViews = new Map<number, Uint8Array>();

  constructor(glb: Uint8Array) {
    const words = new DataView(glb.buffer, glb.byteOffset, glb.length);
    const start = FILE_HEAD + CHUNK_HEAD;
    if (glb.length < start || words.getUint32(0, true) !== MAGIC)
      throw new HKTexError("These bytes are not a GLB file.");
    const end = start + words.getUint32(FILE_HEAD, true);
    try {
      this.json = JSON.parse(new TextDecoder().decode(glb.subarray(start, end)));
    } catch {
      throw new HKTexError("This glTF file is damaged: its JSON cannot be read.");
    }
    this.binary = glb.subarray(end + CHUNK_HEAD);
  }

  /** Returns a stretch of the file's own buffer. */
  stretch({ buffer, byteOffset = 0, byteLength }: Json): Uint8Array {
    if (buffer !== 0 || this.json.buffers[0].uri !== undefined)
      throw new HKTexError("This GLB keeps data in other files, which cannot be expanded.");
    if (!(byteOffset >= 0 && byteOffset + byteLength <= this.binary.length))
      throw new HKTexError("This glTF file is damaged: it ends early.");
    return this.binary.subarray(byteOffset, byteOffset + byteLength);
  }

  view(index: number): Uint8Array {
    return this.newViews.get(index) ?? this.stretch(this.json.bufferViews[index]);
  }

  async getDependency(kind: "buffer" | "bufferView", index: number): Promise<Uint8Array> {
    return kind === "buffer" ? this.binary : this.view(index);
  }

  /** Append to one of the file's lists. Returns the item's index. */
  add(list: string, item: Json): number {
    this.json[list] ??= [];
    return this.json[list].push(item) - 1;
  }

  addView(bytes: Uint8Array, more: Json = {}): number {
    const index = this.add("bufferViews", more);
    this.newViews.set(index, bytes);
    return index;
  }

  primitives(): Primitive[] {
    return (this.json.meshes ?? []).flatMap(({ primitives }) => primitives);
  }

  uses(extension: string): boolean {
    return this.json.extensionsUsed?.includes(extension) ?? false;
  }

  /** Returns an owner's object of an extension, which is added if it has none. */
  extensionOf(owner: Json, extension: string): Json {
    this.json.extensionsUsed = [...new Set([...(this.json.extensionsUsed ?? []), extension])];
    owner.extensions ??= {};
    owner.extensions[extension] ??= {};
    return owner.extensions[extension];
  }

  dropFrom(owner: Json, extension: string) {
    delete owner.extensions?.[extension];
    if (!Object.keys(owner.extensions ?? {}).length) delete owner.extensions;
  }

  stopUsing(extension: string) {
    for (const list of ["extensionsUsed", "extensionsRequired"]) {
      this.json[list] = this.json[list]?.filter((name: string) => name !== extension);
      if (!this.json[list]?.length) delete this.json[list];
    }
  }

  /** Returns the GLB, with only the buffer views that something names. This ends the document's use. */
  write(): Uint8Array<ArrayBuffer> {
    const numbers = new Map<number, number>();
    forViewOwners(this.json, (owner) => {
      if (!numbers.has(owner.bufferView)) numbers.set(owner.bufferView, numbers.size);
      owner.bufferView = numbers.get(owner.bufferView);
    });
    const contents = [...numbers.keys()].map((index) => this.view(index));
    let length = 0;
    const views = [...numbers.keys()].map((index, number) => {
      const place = { buffer: 0, byteOffset: length, byteLength: contents[number].length };
      length += aligned(place.byteLength);
      return { ...this.json.bufferViews[index], ...place };
    });
    const buffers = length ? { bufferViews: views, buffers: [{ byteLength: length }] } : {};
    const text = new TextEncoder().encode(JSON.stringify({ ...this.json, ...buffers }));

    const jsonEnd = FILE_HEAD + CHUNK_HEAD + aligned(text.length);
    const glb = new Uint8Array(jsonEnd + (length && CHUNK_HEAD + length));
    const words = new Uint32Array(glb.buffer);
    words.set([MAGIC, 2, glb.length, aligned(text.length), JSON_CHUNK]);
    glb.fill(" ".charCodeAt(0), FILE_HEAD + CHUNK_HEAD, jsonEnd).set(text, FILE_HEAD + CHUNK_HEAD);
    if (length) words.set([length, BINARY_CHUNK], jsonEnd / 4);
    for (const [number, { byteOffset }] of views.entries())
      glb.set(contents[number], jsonEnd + CHUNK_HEAD + byteOffset);
    return glb;
  }
}
