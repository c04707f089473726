// GLSL that evaluates the tables. A place is in a region's own plane, on a surface of area 1.

import { CUTOFF, THRESHOLD } from "../decoder/profile.js";
import { COUNT_BITS, ROW_BITS } from "./addressing.js";

const SHARED = `
uniform highp sampler2D hktexGeometry;
varying vec3 vHktexPosition;
flat varying vec4 vHktexX, vHktexY, vHktexRegion, vHktexStarts;
ivec2 hktexAt(int i) { return ivec2(i & ${2 ** ROW_BITS - 1}, i >> ${ROW_BITS}); }
`;

export const VERTEX = `${SHARED}
attribute float hktexRecord;
void main() {
  vHktexPosition = position;
  vHktexX = texelFetch(hktexGeometry, hktexAt(int(hktexRecord)), 0);
  vHktexY = texelFetch(hktexGeometry, hktexAt(int(hktexRecord) + 1), 0);
  vHktexRegion = texelFetch(hktexGeometry, hktexAt(int(hktexRecord) + 2), 0);
  vHktexStarts = texelFetch(hktexGeometry, hktexAt(int(hktexRecord) + 3), 0);
`;

/** `texels` are those of a row of values that are needed, out of `stride`. */
export function fragment(texels: number[], stride: number): string {
  const each = (line: (texel: number) => string) => texels.map(line).join("\n");
  const row = (index: string, texel: number) =>
    `texelFetch(hktexValues, hktexAt(${index} * ${stride} + ${texel}), 0)`;
  return `${SHARED}
uniform highp usampler2D hktexLists;
uniform highp sampler2D hktexValues;
uniform float hktexCell;
${each((i) => `vec4 hktex${i} = vec4(0.0);`)}
vec2 hktexDx, hktexDy;
const float HKTEX_WIDENING = 0.08, HKTEX_ROUND = 0.9;
const vec4 HKTEX_TAP_X = vec4(-0.375, -0.125, 0.125, 0.375) * 1.1, HKTEX_TAP_Y = HKTEX_TAP_X.ywxz;

vec2 hktexInside(vec2 place) {
  int kind = int(vHktexStarts.w);
  vec2 wraps = vec2(kind & 1, (kind >> 1) & 1);
  return place - wraps * vHktexRegion.xy * floor(place / vHktexRegion.xy);
}

vec2 hktexCellOf(vec2 place) {
  return clamp(place / vHktexRegion.xy * vHktexRegion.zw, vec2(0.0), vHktexRegion.zw - 0.001);
}

void hktexNear(vec2 place, float share, float longest) {
  vec2 cell = hktexCellOf(place);
  int list = int(cell.y) * int(vHktexRegion.z) + int(cell.x);
  if (vHktexStarts.w > 0.0) {
    vec2 inSquare = fract(cell / floor(vHktexStarts.w / 4.0));
    list = 2 * list + int(inSquare.y > inSquare.x);
  }
  uint head = texelFetch(hktexLists, hktexAt(int(vHktexStarts.x) + list), 0).r;
  int first = int(head >> ${COUNT_BITS}), end = first + int(head & ${2 ** COUNT_BITS - 1}u);
  // Nearly round, and wider at a slant, as a mipmap's filter is.
  mat2 pixel = mat2(hktexDx, hktexDy);
  mat2 cofactors = mat2(hktexDy.y, -hktexDy.x, -hktexDx.y, hktexDx.x) * sign(determinant(pixel));
  mat2 disc = (pixel + cofactors) * (longest / max(length(pixel[0] + cofactors[0]), 1e-30));
  float slant = longest * longest / max(abs(determinant(pixel)), 1e-30);
  pixel += HKTEX_ROUND * (disc - pixel);
  pixel *= 1.0 + 0.4 * smoothstep(1.3, 3.0, slant);
  float coverage = 0.0;
  ${each((i) => `vec4 sum${i} = vec4(0.0);`)}
  for (int entry = first; entry < end; entry++) {
    int footprint = int(texelFetch(hktexLists, hktexAt(entry), 0).r);
    ivec2 at = hktexAt(2 * footprint);
    vec4 uRow = texelFetch(hktexGeometry, at, 0), vRow = texelFetch(hktexGeometry, at + ivec2(1, 0), 0);
    float u = dot(uRow.xy, place) + uRow.z, v = dot(vRow.xy, place) + vRow.z;
    // Four points of the pixel, each with the kernel widened to reach the next, at the same volume.
    vec2 du = uRow.xy * pixel, dv = vRow.xy * pixel;
    vec4 us = u + du.x * HKTEX_TAP_X + du.y * HKTEX_TAP_Y, vs = v + dv.x * HKTEX_TAP_X + dv.y * HKTEX_TAP_Y;
    vec2 shrink = 1.0 / (1.0 + HKTEX_WIDENING * vec2(dot(du, du), dot(dv, dv)));
    vec4 heats = exp(-shrink.x * us * us - shrink.y * vs * vs);
    vec4 steps = 1.0 / (1.0 + exp(min(uRow.w * (${THRESHOLD} - heats), 40.0)));
    float low = 1.0 / (1.0 + exp(min(uRow.w * ${THRESHOLD}, 40.0)));
    float alpha = dot(max((steps - low) * vRow.w - ${CUTOFF}, 0.0), vec4(0.25)) * sqrt(shrink.x * shrink.y);
    #ifdef HKTEX_OUTLINES
      alpha = step(abs(alpha - 0.4), 0.08);
      ${each((i) => `sum${i} += alpha * fract(vec4(113.0, 271.0, 419.0, 0.0) * dot(${row("footprint", 0)}.rgb, vec3(1.0)));`)}
    #else
      ${each((i) => `sum${i} += alpha * ${row("footprint", i)};`)}
    #endif
    coverage += alpha;
  }
  ${each((i) => `hktex${i} += share * sum${i} / max(coverage, 1.0);`)}
  #ifndef HKTEX_OUTLINES
    ${each((i) => `hktex${i} += share * ${row("int(vHktexStarts.z)", i)};`)}
  #endif
}

void hktexFar(vec2 place, float share, float longest, float mean) {
  ivec2 counts = ivec2(vHktexRegion.zw);
  int start = int(vHktexStarts.y), level = 0;
  for (float side = 4.0 * hktexCell; side < longest && counts.x * counts.y > 1; side *= 2.0) {
    start += counts.x * counts.y;
    counts = (counts + 1) >> 1;
    level++;
  }
  if (counts.x * counts.y == 1) {
    float around = smoothstep(0.7, 2.5, mean * inversesqrt(vHktexRegion.x * vHktexRegion.y));
    ${each((i) => `hktex${i} += share * mix(${row("start", i)}, ${row("(start + 1)", i)}, around);`)}
    return;
  }
  for (int tap = 0; tap < 8; tap++) {
    vec2 offset = 1.15 * (vec2(tap, (tap * 3 + 2) & 7) - 3.5) / 8.0;
    ivec2 cell = ivec2(hktexCellOf(hktexInside(place + offset.x * hktexDx + offset.y * hktexDy))) >> level;
    int index = start + cell.y * counts.x + cell.x;
    ${each((i) => `hktex${i} += share / 8.0 * ${row("index", i)};`)}
  }
}

void hktexEvaluate() {
  vec2 place = vec2(dot(vHktexX, vec4(vHktexPosition, 1.0)), dot(vHktexY, vec4(vHktexPosition, 1.0)));
  vec3 alongX = dFdx(vHktexPosition), alongY = dFdy(vHktexPosition);
  hktexDx = vec2(dot(vHktexX.xyz, alongX), dot(vHktexY.xyz, alongX));
  hktexDy = vec2(dot(vHktexX.xyz, alongY), dot(vHktexY.xyz, alongY));
  float longest = max(length(hktexDx), length(hktexDy));
  float mean = sqrt(abs(determinant(mat2(hktexDx, hktexDy))));
  float far = smoothstep(1.0, 1.8, max(mean, 0.4 * longest) / hktexCell);
  // With multisampling, a pixel's centre may lie far outside a small triangle.
  vec2 inside = clamp(hktexInside(place), vec2(0.0), vHktexRegion.xy);
  if (far < 1.0) hktexNear(inside, 1.0 - far, longest);
  if (far > 0.0) hktexFar(place, far, longest, mean);
}

vec3 hktexLinear(vec3 encoded) {
  return mix(pow((encoded + 0.055) / 1.055, vec3(2.4)), encoded / 12.92, lessThanEqual(encoded, vec3(0.04045)));
}

// The region's axes follow from how the place and the posed surface change across the screen.
vec3 hktexLeaning(vec3 shading, vec2 lean, vec3 position) {
  vec3 alongX = dFdx(position), alongY = dFdy(position);
  float hand = sign(determinant(mat2(hktexDx, hktexDy)));
  vec3 x = (alongX * hktexDy.y - alongY * hktexDx.y) * hand, y = (alongY * hktexDx.x - alongX * hktexDy.x) * hand;
  float size = length(x) + length(y);
  vec3 across = cross(x / size, y / size);
  if (!(length(across) > 1e-6)) return shading;
  across = normalize(across);
  x = normalize((x + cross(y, across)) / size);
  vec3 inFace = x * lean.x + cross(across, x) * lean.y;
  float facing = dot(across, shading);
  inFace -= (across * sign(facing) + shading) * dot(inFace, shading) / (1.0 + abs(facing));
  return normalize(2.0 * inFace + shading * (1.0 - dot(lean, lean)));
}

void main() {
  hktexEvaluate();
`;
}
