// The slots of a record's values, which all the meshes of one file share.

import type { Header } from "../decoder/container.js";

/** One channel's place among the slots. A normal takes three, as a vector in space. */
export interface Slots {
  name: string;
  first: number;
  width: number;
  /** The values that 0 and 1 stand for. */
  low: number;
  high: number;
}

/** The channels that glTF's materials have, the most usual first, which keeps records short. */
const ORDER =
  `colour normal roughness metallic occlusion alpha emission coat_normal coat coat_roughness
  specular specular_colour transmission thickness sheen_colour sheen_roughness iridescence`.split(
    /\s+/,
  );

/** Kernels hold a cut-out's alpha so that its edge lies at this value. */
export const MASK_CUTOFF = 0.5;

export const isSrgb = (name: string) => name === "emission" || name.includes("colour");
export const isNormal = (name: string) => name.endsWith("normal");

/** Returns a channel's first column in a file, or -1 if it has none of the right kind. */
export function columnOf({ channels, vectors }: Header, name: string): number {
  const index = channels.findIndex(([own]) => own === name);
  const width = isNormal(name) ? 2 : isSrgb(name) ? 3 : 1;
  const isVector = index >= channels.length - vectors;
  if (index < 0 || channels[index][1] !== width || isVector !== isNormal(name)) return -1;
  return channels.slice(0, index).reduce((sum, [, own]) => sum + own, 0);
}

/** Returns slots for the colour, and for those of the `shown` channels that any of the files has. */
export function slotsFor(headers: Header[], shown: Set<string>): Slots[] {
  const layout: Slots[] = [];
  for (const name of ORDER) {
    const owners = headers.filter((header) => shown.has(name) && columnOf(header, name) >= 0);
    if (!owners.length && name !== "colour") continue;
    const ranges = owners.map(({ ranges }) => (!isNormal(name) && ranges[name]) || [0, 1]);
    const last = layout.at(-1);
    layout.push({
      name,
      first: last ? last.first + last.width : 0,
      width: isNormal(name) || isSrgb(name) ? 3 : 1,
      low: Math.min(0, ...ranges.map(([low]) => low)),
      high: Math.max(1, ...ranges.map(([, high]) => high)),
    });
  }
  return layout;
}

/** How one of a file's channels becomes slots: value x `scale` + `offset`. */
export interface Feed extends Slots {
  column: number;
  scale: number;
  offset: number;
  isVector: boolean;
  /** Its bit in the mask of the channels that a mesh has. */
  bit: number;
}

export function feedsOf(header: Header, layout: Slots[]): Feed[] {
  const feeds = layout.map((slots, index) => {
    const isVector = isNormal(slots.name);
    const [low, high] = (!isVector && header.ranges[slots.name]) || [0, 1];
    const span = slots.high - slots.low;
    const column = columnOf(header, slots.name);
    const [scale, offset] = [(high - low) / span, (low - slots.low) / span];
    return { ...slots, column, scale, offset, isVector, bit: 1 << index };
  });
  return feeds.filter(({ column }) => column >= 0);
}
