// GLSL that evaluates the tables of tables.ts.
//
// A *region* is a face, or a sheet, with a grid of cells. A *place* is a point in a region's own
// plane, on a surface of area 1. Near the camera a pixel blends the kernels that its cell lists.
// Far away it reads the pyramid of means, as it would a mip level.

import { CUTOFF, THRESHOLD } from "../decoder/profile.js";
import { COUNT_BITS, ROW_BITS } from "./addressing.js";

const SHARED = `
uniform highp sampler2D hktexGeometry;
varying vec3 vHktexPosition;
// The four texels of a triangle's record. hktexRegionOf names the parts of the last two.
flat varying vec4 vHktexToX, vHktexToY, vHktexGrid, vHktexAddresses;
ivec2 hktexAt(int i) { return ivec2(i & ${2 ** ROW_BITS - 1}, i >> ${ROW_BITS}); }
`;

export const VERTEX = `${SHARED}
attribute float hktexRecord;
void main() {
  vHktexPosition = position;
  vHktexToX = texelFetch(hktexGeometry, hktexAt(int(hktexRecord)), 0);
  vHktexToY = texelFetch(hktexGeometry, hktexAt(int(hktexRecord) + 1), 0);
  vHktexGrid = texelFetch(hktexGeometry, hktexAt(int(hktexRecord) + 2), 0);
  vHktexAddresses = texelFetch(hktexGeometry, hktexAt(int(hktexRecord) + 3), 0);
`;

const RECORDS = `
struct HktexRegion {
  vec2 size;
  vec2 cells; // columns and rows
  vec2 wraps; // 1 along each axis on which a sheet repeats
  float cellsASquare; // along a square of a sheet, and 0 on a face
  int firstList;
  int pyramid; // the row of values at which its pyramid starts
  int base; // the row of its base values
};

HktexRegion hktexRegionOf(vec4 grid, vec4 addresses) {
  int kind = int(addresses.w);
  return HktexRegion(
    grid.xy, grid.zw, vec2(kind & 1, (kind >> 1) & 1), float(kind >> 2),
    int(addresses.x), int(addresses.y), int(addresses.z)
  );
}

// In a footprint, heat = exp(-u * u - v * v), where u and v are affine in the place.
struct HktexFootprint {
  vec2 uSlope;
  float uOffset;
  float sharpness;
  vec2 vSlope;
  float vOffset;
  float gain; // scales the soft step to reach 1
};

HktexFootprint hktexFootprintAt(int index) {
  ivec2 at = hktexAt(2 * index);
  vec4 first = texelFetch(hktexGeometry, at, 0);
  vec4 second = texelFetch(hktexGeometry, at + ivec2(1, 0), 0);
  return HktexFootprint(first.xy, first.z, first.w, second.xy, second.z, second.w);
}

vec2 hktexWrapped(HktexRegion region, vec2 place) {
  return place - region.wraps * region.size * floor(place / region.size);
}

vec2 hktexCellOf(HktexRegion region, vec2 place) {
  return clamp(place / region.size * region.cells, vec2(0.0), region.cells - 0.001);
}

// Return the first entry of the list of a place's cell, and the entry after its last.
ivec2 hktexListOf(HktexRegion region, vec2 place) {
  vec2 cell = hktexCellOf(region, place);
  int list = int(cell.y) * int(region.cells.x) + int(cell.x);
  if (region.cellsASquare > 0.0) {
    // A sheet's cell has one list for each of its square's two triangles.
    vec2 inSquare = fract(cell / region.cellsASquare);
    list = 2 * list + int(inSquare.y > inSquare.x);
  }
  uint head = texelFetch(hktexLists, hktexAt(region.firstList + list), 0).r;
  int first = int(head >> ${COUNT_BITS});
  return ivec2(first, first + int(head & ${2 ** COUNT_BITS - 1}u));
}
`;

const FILTER = `
// How the place changes from one pixel to the next, across and up the screen.
vec2 hktexDx, hktexDy;
// Each tap widens its kernel by this part of the squared pixel, to reach the next tap.
const float HKTEX_WIDENING = 0.08;
// The filter is this much of the way from the pixel's own shape to a disc.
const float HKTEX_ROUND = 0.9;
// The four taps lie on a rotated grid.
const vec4 HKTEX_TAP_X = vec4(-0.375, -0.125, 0.125, 0.375) * 1.1;
const vec4 HKTEX_TAP_Y = HKTEX_TAP_X.ywxz;

// Return the filter's axes in the region's plane. It is wider at a slant, as a mipmap's is.
mat2 hktexFilter(float longestSide) {
  mat2 pixel = mat2(hktexDx, hktexDy);
  // A matrix plus its cofactors is a multiple of the rotation in its polar decomposition.
  mat2 cofactors = mat2(hktexDy.y, -hktexDy.x, -hktexDx.y, hktexDx.x) * sign(determinant(pixel));
  mat2 disc = (pixel + cofactors) * (longestSide / max(length(pixel[0] + cofactors[0]), 1e-30));
  float slant = longestSide * longestSide / max(abs(determinant(pixel)), 1e-30);
  pixel += HKTEX_ROUND * (disc - pixel);
  return pixel * (1.0 + 0.4 * smoothstep(1.3, 3.0, slant));
}

// Return a footprint's mean alpha over four taps of the filter.
float hktexAlpha(HktexFootprint footprint, vec2 place, mat2 axes) {
  float u = dot(footprint.uSlope, place) + footprint.uOffset;
  float v = dot(footprint.vSlope, place) + footprint.vOffset;
  vec2 du = footprint.uSlope * axes;
  vec2 dv = footprint.vSlope * axes;
  vec4 us = u + du.x * HKTEX_TAP_X + du.y * HKTEX_TAP_Y;
  vec4 vs = v + dv.x * HKTEX_TAP_X + dv.y * HKTEX_TAP_Y;
  vec2 shrink = 1.0 / (1.0 + HKTEX_WIDENING * vec2(dot(du, du), dot(dv, dv)));
  vec4 heats = exp(-shrink.x * us * us - shrink.y * vs * vs);
  vec4 steps = 1.0 / (1.0 + exp(min(footprint.sharpness * (${THRESHOLD} - heats), 40.0)));
  float stepAtNoHeat = 1.0 / (1.0 + exp(min(footprint.sharpness * ${THRESHOLD}, 40.0)));
  vec4 alphas = max((steps - stepAtNoHeat) * footprint.gain - ${CUTOFF}, 0.0);
  // A widened kernel keeps its volume.
  return dot(alphas, vec4(0.25)) * sqrt(shrink.x * shrink.y);
}
`;

const DECODING = `
vec3 hktexLinear(vec3 encoded) {
  vec3 curve = pow((encoded + 0.055) / 1.055, vec3(2.4));
  return mix(curve, encoded / 12.92, lessThanEqual(encoded, vec3(0.04045)));
}

// Return the shading normal, leant. The region's axes on the posed surface follow from how the
// place and the position change across the screen.
vec3 hktexLeaning(vec3 shading, vec2 lean, vec3 position) {
  vec3 alongX = dFdx(position);
  vec3 alongY = dFdy(position);
  float hand = sign(determinant(mat2(hktexDx, hktexDy)));
  vec3 x = (alongX * hktexDy.y - alongY * hktexDx.y) * hand;
  vec3 y = (alongY * hktexDx.x - alongX * hktexDy.x) * hand;
  float size = length(x) + length(y);
  vec3 faceNormal = cross(x / size, y / size);
  if (!(length(faceNormal) > 1e-6)) return shading;
  faceNormal = normalize(faceNormal);
  x = normalize((x + cross(y, faceNormal)) / size);
  vec3 tangent = x * lean.x + cross(faceNormal, x) * lean.y;
  // Rotate it from the face's plane into that of the shading normal.
  float facing = dot(faceNormal, shading);
  tangent -= (faceNormal * sign(facing) + shading) * dot(tangent, shading) / (1.0 + abs(facing));
  // A lean is a stereographic projection.
  return normalize(2.0 * tangent + shading * (1.0 - dot(lean, lean)));
}
`;

/**
 * Return the start of a fragment shader, which leaves the values in `hktex0`, `hktex1` and so on.
 * A row of values has `stride` texels, of which the material needs `texels`.
 */
export function fragment(texels: number[], stride: number): string {
  const forEachTexel = (line: (texel: number) => string) => texels.map(line).join("\n");
  const values = (row: string, texel: number) =>
    `texelFetch(hktexValues, hktexAt(${row} * ${stride} + ${texel}), 0)`;
  return `${SHARED}
uniform highp usampler2D hktexLists;
uniform highp sampler2D hktexValues;
uniform float hktexCell;
${forEachTexel((i) => `vec4 hktex${i} = vec4(0.0);`)}
${RECORDS}${FILTER}${DECODING}
// Add a share of the kernels' blend.
void hktexNear(HktexRegion region, vec2 place, float share, float longestSide) {
  ivec2 entries = hktexListOf(region, place);
  mat2 axes = hktexFilter(longestSide);
  float coverage = 0.0;
  ${forEachTexel((i) => `vec4 sum${i} = vec4(0.0);`)}
  for (int entry = entries[0]; entry < entries[1]; entry++) {
    int footprint = int(texelFetch(hktexLists, hktexAt(entry), 0).r);
    float alpha = hktexAlpha(hktexFootprintAt(footprint), place, axes);
    #ifdef HKTEX_OUTLINES
      alpha = step(abs(alpha - 0.4), 0.08);
      float seed = dot(${values("footprint", 0)}.rgb, vec3(1.0));
      ${forEachTexel((i) => `sum${i} += alpha * fract(vec4(113.0, 271.0, 419.0, 0.0) * seed);`)}
    #else
      ${forEachTexel((i) => `sum${i} += alpha * ${values("footprint", i)};`)}
    #endif
    coverage += alpha;
  }
  ${forEachTexel((i) => `hktex${i} += share * sum${i} / max(coverage, 1.0);`)}
  #ifndef HKTEX_OUTLINES
    ${forEachTexel((i) => `hktex${i} += share * ${values("region.base", i)};`)}
  #endif
}

// Add a share of the pyramid's means, from the level whose cells are about a quarter of the pixel.
void hktexFar(HktexRegion region, vec2 place, float share, float longestSide, float meanSide) {
  ivec2 cells = ivec2(region.cells);
  int start = region.pyramid;
  int level = 0;
  for (float side = 4.0 * hktexCell; side < longestSide && cells.x * cells.y > 1; side *= 2.0) {
    start += cells.x * cells.y;
    cells = (cells + 1) >> 1;
    level++;
  }
  if (cells.x * cells.y == 1) {
    // A pixel that has outgrown its region fades to the mean of the surface around.
    float around = smoothstep(0.7, 2.5, meanSide * inversesqrt(region.size.x * region.size.y));
    ${forEachTexel((i) => `hktex${i} += share * mix(${values("start", i)}, ${values("(start + 1)", i)}, around);`)}
    return;
  }
  for (int tap = 0; tap < 8; tap++) {
    // No two of the eight taps share a row or a column.
    vec2 offset = 1.15 * (vec2(tap, (tap * 3 + 2) & 7) - 3.5) / 8.0;
    vec2 tapped = hktexWrapped(region, place + offset.x * hktexDx + offset.y * hktexDy);
    ivec2 cell = ivec2(hktexCellOf(region, tapped)) >> level;
    int row = start + cell.y * cells.x + cell.x;
    ${forEachTexel((i) => `hktex${i} += share / 8.0 * ${values("row", i)};`)}
  }
}

void hktexEvaluate() {
  HktexRegion region = hktexRegionOf(vHktexGrid, vHktexAddresses);
  vec4 position = vec4(vHktexPosition, 1.0);
  vec2 place = vec2(dot(vHktexToX, position), dot(vHktexToY, position));
  vec3 alongX = dFdx(vHktexPosition);
  vec3 alongY = dFdy(vHktexPosition);
  hktexDx = vec2(dot(vHktexToX.xyz, alongX), dot(vHktexToY.xyz, alongX));
  hktexDy = vec2(dot(vHktexToX.xyz, alongY), dot(vHktexToY.xyz, alongY));
  float longestSide = max(length(hktexDx), length(hktexDy));
  float meanSide = sqrt(abs(determinant(mat2(hktexDx, hktexDy))));
  // A list holds only its own cell's kernels, so the pyramid takes over once a pixel is larger.
  float far = smoothstep(1.0, 1.8, max(meanSide, 0.4 * longestSide) / hktexCell);
  // With multisampling, a pixel's centre may lie far outside a small triangle.
  vec2 inside = clamp(hktexWrapped(region, place), vec2(0.0), region.size);
  if (far < 1.0) hktexNear(region, inside, 1.0 - far, longestSide);
  if (far > 0.0) hktexFar(region, place, far, longestSide, meanSide);
}

void main() {
  hktexEvaluate();
`;
}
