// The encoding of baked light.

export const LIGHT = "HKTEX_light";
export const GAMMA = 2.2;
export const MOST_SHARE = 0.99;
export const PROBE_BYTES = 6;

/** Returns the radiance of a white diffuse surface for a byte of encoded light. */
export function decodeLight(byte: number, knee: number): number {
  const share = Math.min((byte / 255) ** GAMMA, MOST_SHARE);
  return (knee * share) / (1 - share);
}
