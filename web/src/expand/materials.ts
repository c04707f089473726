// Turn channels into glTF's maps and factors.

import { clamp } from "../decoder/arrays.js";
import { toLinear, toSrgb } from "../tables/colour.js";
import { isNormal, isSrgb, MASK_CUTOFF, type Slots } from "../tables/slots.js";
import { type Document, type Json, KERNELS, type Primitive } from "./document.js";
import { type Painter, STEPS } from "./painter.js";
import { png } from "./png.js";

/** The channels that a primitive shows, and the factor on each. */
export type Shown = Record<string, number>;

/** Where glTF has a channel. */
interface Home {
  /** The material's extension or member that holds it. */
  owner?: string;
  texture: string;
  factor?: string;
  /** Channels with one name for their image share it, each from its own component on. */
  image: string;
  component: number;
}

const PBR = "pbrMetallicRoughness";
const [RED, GREEN, BLUE, ALPHA] = [0, 1, 2, 3];

function home(
  owner: string | undefined,
  stem: string,
  image: string,
  component = RED,
  more = {},
): Home {
  const holder = owner && owner !== PBR ? `KHR_materials_${owner}` : owner;
  return {
    owner: holder,
    texture: `${stem}Texture`,
    factor: `${stem}Factor`,
    image,
    component,
    ...more,
  };
}

const HOMES: Record<string, Home> = {
  colour: home(PBR, "baseColor", "colour"),
  alpha: home(PBR, "baseColor", "colour", ALPHA),
  occlusion: home(undefined, "occlusion", "surface", RED, { factor: undefined }),
  roughness: home(PBR, "roughness", "surface", GREEN, { texture: "metallicRoughnessTexture" }),
  metallic: home(PBR, "metallic", "surface", BLUE, { texture: "metallicRoughnessTexture" }),
  normal: home(undefined, "normal", "normal", RED, { factor: undefined }),
  emission: home(undefined, "emissive", "emission"),
  specular: home("specular", "specular", "specular", ALPHA),
  specular_colour: home("specular", "specularColor", "specular colour"),
  transmission: home("transmission", "transmission", "volume"),
  thickness: home("volume", "thickness", "volume", GREEN),
  coat: home("clearcoat", "clearcoat", "coat"),
  coat_roughness: home("clearcoat", "clearcoatRoughness", "coat", GREEN),
  coat_normal: home("clearcoat", "clearcoatNormal", "coat normal", RED, { factor: undefined }),
  sheen_colour: home("sheen", "sheenColor", "sheen colour"),
  sheen_roughness: home("sheen", "sheenRoughness", "sheen", ALPHA),
  iridescence: home("iridescence", "iridescence", "iridescence"),
};
/** The channels whose factors may pass 1. */
const UNBOUNDED = ["emission", "thickness", "specular_colour"];
/** glTF's specular factor of 1 is our 0.5. */
const unitOf = (name: string) => (name === "specular" ? 2 : 1);
const [LINEAR, TRILINEAR, REPEAT, CLAMP] = [9729, 9987, 10497, 33071];

/** How one mesh's slots are stored in bytes. */
export class Encoding {
  /** For each channel, the linear value that a full byte stands for. */
  readonly peaks: Record<string, number> = {};
  /** For each slot, the bytes of its values from 0 to 1. */
  readonly toBytes: Uint8Array;

  constructor(
    readonly layout: Slots[],
    shown: Shown[],
  ) {
    this.toBytes = new Uint8Array(layout.reduce((sum, { width }) => sum + width, 0) * (STEPS + 1));
    for (const { name, first, width, low, high } of layout.filter(({ name }) => !isNormal(name))) {
      const [decode, encode] = isSrgb(name) ? [toLinear, toSrgb] : [Number, Number];
      const largestFactor = Math.max(1, ...shown.map((factors) => factors[name] ?? 0));
      const peak = UNBOUNDED.includes(name) ? decode(high) : 1 / (unitOf(name) * largestFactor);
      this.peaks[name] = peak;
      const bytes = Uint8Array.from({ length: STEPS + 1 }, (_, step) => {
        const value = decode(low + ((high - low) * step) / STEPS);
        return 255 * encode(clamp(value / peak, 0, 1)) + 0.5;
      });
      for (let i = 0; i < width; i++) this.toBytes.set(bytes, (first + i) * (STEPS + 1));
    }
  }
}

/** The textures and the materials of one page, each made when a primitive first needs it. */
export class PageMaps {
  readonly materials = new Map<string, number>();
  private textures = new Map<string, number>();
  private sampler?: number;

  constructor(
    private document: Document,
    private painter: Painter,
    readonly encoding: Encoding,
  ) {}

  /** Returns a PNG of these channels. Its other components are 1, so that they multiply by nothing. */
  private image(channels: Slots[]): Uint8Array {
    const { texels, width: slots, page } = this.painter;
    const components = channels.some(({ name }) => HOMES[name].component === ALPHA) ? 4 : 3;
    const rowLength = 1 + page.width * components;
    const rows = new Uint8Array(rowLength * page.height).fill(255);
    const sources = channels.flatMap(({ name, first, width }) =>
      Array.from({ length: width }, (_, i) => [first + i, HOMES[name].component + i]),
    );
    for (let y = 0; y < page.height; y++) {
      rows[y * rowLength] = 0;
      for (const [slot, component] of sources) {
        let from = y * page.width * slots + slot;
        for (
          let to = y * rowLength + 1 + component, end = (y + 1) * rowLength;
          to < end;
          to += components
        ) {
          rows[to] = texels[from];
          from += slots;
        }
      }
    }
    return png(rows, page.width, page.height, components);
  }

  /** Returns the texture that holds a channel, with those of the `shown` ones that share its image. */
  texture(channel: string, shown: Shown): number {
    const { document } = this;
    const { image } = HOMES[channel];
    const channels = this.encoding.layout.filter(
      ({ name }) => name in shown && HOMES[name].image === image,
    );
    const name = channels.map((slots) => slots.name).join(", ");
    if (!this.textures.has(name)) {
      const [wrapS, wrapT] = [1, 2].map((bit) => (this.painter.page.wraps & bit ? REPEAT : CLAMP));
      this.sampler ??= document.add("samplers", {
        magFilter: LINEAR,
        minFilter: TRILINEAR,
        wrapS,
        wrapT,
      });
      const bufferView = document.addView(this.image(channels));
      const source = document.add("images", { name, mimeType: "image/png", bufferView });
      this.textures.set(name, document.add("textures", { sampler: this.sampler, source }));
    }
    return this.textures.get(name) as number;
  }
}

/** A file's materials. Each page has its own images, so a shared material becomes one for each. */
export class Materials {
  private originals: Json[];
  /** Those that must stay as they are, or that a page has taken over already. */
  private taken = new Set<number | undefined>([undefined]);

  constructor(private document: Document) {
    this.originals = structuredClone(document.json.materials ?? []);
    for (const { material, extensions } of document.primitives())
      if (!extensions?.[KERNELS]) this.taken.add(material);
  }

  /** Keep the materials of primitives that stay as they are. */
  keep(primitives: Primitive[]) {
    for (const primitive of primitives) {
      const { material } = primitive;
      if (material !== undefined && this.taken.has(material))
        primitive.material = this.document.add("materials", this.originals[material]);
      this.taken.add(material);
    }
  }

  private setFactor(material: Json, owner: Json, name: string, value: number) {
    const { factor } = HOMES[name];
    if (name === "colour" || name === "alpha") {
      owner.baseColorFactor ??= [1, 1, 1, 1];
      owner.baseColorFactor.fill(value, ...(name === "alpha" ? [3, 4] : [0, 3]));
      if (name === "alpha" && material.alphaMode === "MASK") material.alphaCutoff = MASK_CUTOFF;
    } else if (name === "emission") {
      material.emissiveFactor = [1, 1, 1];
      this.document.extensionOf(material, "KHR_materials_emissive_strength").emissiveStrength =
        value;
    } else if (factor) owner[factor] = isSrgb(name) ? [value, value, value] : value;
  }

  /** Returns a material like the fallback's, whose `shown` channels come from a page's images. */
  withMaps(fallback: number | undefined, shown: Shown, maps: PageMaps, texCoord: number): number {
    const key = JSON.stringify([fallback, shown, texCoord]);
    if (maps.materials.has(key)) return maps.materials.get(key) as number;
    const material = structuredClone(this.originals[fallback as number] ?? {});
    material[PBR] ??= {};
    for (const [name, factor] of Object.entries(shown)) {
      const { owner: holder, texture } = HOMES[name];
      const isExtension = holder && holder !== PBR;
      const owner = isExtension
        ? this.document.extensionOf(material, holder)
        : holder
          ? material[PBR]
          : material;
      owner[texture] = { index: maps.texture(name, shown), ...(texCoord && { texCoord }) };
      const value = Math.max(factor * unitOf(name) * maps.encoding.peaks[name], 0);
      this.setFactor(material, owner, name, UNBOUNDED.includes(name) ? value : Math.min(value, 1));
    }
    // The first page keeps the material's index, which an animation may point at.
    const index = this.taken.has(fallback)
      ? this.document.add("materials", material)
      : (fallback as number);
    this.document.json.materials[index] = material;
    this.taken.add(fallback);
    maps.materials.set(key, index);
    return index;
  }
}
