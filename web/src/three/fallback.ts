// Put a material into the form that it would have with images: factors of 1, times maps.
//
// Each map is one texel of the fallback's mean. So a page's factors multiply the kernels as they would
// a map, and whatever leaves our shader behind, such as an exporter, shows the fallback.

import { Color, type Material, SRGBColorSpace, Texture } from "three";
import { toSrgb } from "../tables/colour.js";
import { MASK_CUTOFF } from "../tables/slots.js";
import { INPUTS } from "./channels.js";

/** The channels that a primitive shows, and the factor on each. */
export type Shown = Record<string, number>;

/** How one channel enters the shader. */
export interface Term {
  /** What the kernels' value is multiplied by, before the material's factor. */
  scale: number;
  /** The linear value of the map, for a geometry that has no such kernels. */
  mean: number[];
}

/** The channels whose maps are read from their alpha. */
const IN_ALPHA = ["specular", "sheen_roughness"];
const ownMaps = new WeakSet<Texture>();

/** Returns whether a map is one of the fallback's, which the kernels replace. A page's own is not. */
export const isOwnMap = (map: unknown) => ownMaps.has(map as Texture);

/** An exporter draws some maps on a canvas, which takes a bitmap but no bare data. */
function bitmapOf(bytes: number[]): ImageBitmap | undefined {
  const canvas = globalThis.OffscreenCanvas && new OffscreenCanvas(1, 1);
  canvas?.getContext("2d")?.putImageData(new ImageData(new Uint8ClampedArray(bytes), 1), 0, 0);
  return canvas?.transferToImageBitmap();
}

function texel(bytes: number[], isColour: boolean): Texture {
  const map = Object.assign(new Texture(bitmapOf(bytes)), { flipY: false });
  if (isColour) map.colorSpace = SRGBColorSpace;
  map.needsUpdate = true;
  ownMaps.add(map);
  return map;
}

/** Change a material in place. Returns the term of each channel that it can show. */
export function withMapsOfMeans(material: Material, shown: Shown): Record<string, Term> {
  const members = material as unknown as Record<string, unknown>;
  const terms: Record<string, Term> = {};
  for (const [name, given] of Object.entries(shown)) {
    const input = Object.hasOwn(INPUTS, name) ? INPUTS[name] : undefined;
    if (!input || !Number.isFinite(given) || !(input.map in material)) continue;
    const factor = input.factor && (members[input.factor] as Color | number);
    const strength = name === "emission" ? (members.emissiveIntensity as number) || 1 : 1;
    const values =
      factor instanceof Color ? factor.toArray() : [typeof factor === "number" ? factor : 1];
    const largest = Math.max(1, ...values);
    const mean = values.map((value) => value / largest);
    // A file from Blender may have the source's images for its fallback, and those stay.
    const map = members[input.map] as Texture | null;
    if (map) ownMaps.add(map);
    terms[name] = { scale: (given * (input.unit ?? 1)) / (largest * strength), mean };
    if (!input.factor) continue;
    if (factor instanceof Color) {
      const bytes = mean.map((value) => Math.round(255 * toSrgb(value)));
      if (!map) members[input.map] = texel([...bytes, 255], true);
      factor.setScalar(largest);
    } else {
      const byte = Math.round(255 * mean[0]);
      if (!map)
        members[input.map] = texel(
          IN_ALPHA.includes(name) ? [255, 255, 255, byte] : [byte, byte, byte, 255],
          false,
        );
      members[input.factor] = largest;
    }
  }
  if ("alpha" in terms && material.alphaTest > 0) material.alphaTest = MASK_CUTOFF;
  return terms;
}
