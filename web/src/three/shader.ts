// GLSL that evaluates the tables of layout.ts.
//
// A *place* is a point of the mesh at rest, on a surface of area 1. Near the camera a pixel blends
// the kernels that its cell lists, at four taps. Far away it reads the pyramid of means, as it would
// a mip level. The values end up in `hktex0`, `hktex1` and so on, four slots to each.

import { CUTOFF, THRESHOLD } from "../decoder/profile.js";
import { CLIP_SLACK, CLIP_STEPS } from "../tables/cells.js";
import { toLinear } from "../tables/colour.js";
import { isNormal, type Slots } from "../tables/slots.js";
import { COUNT_BITS, FIRST_PANEL, PANEL_TEXELS, ROW_BITS, SIZE_BITS } from "./layout.js";

export const glslFloat = (value: number) => `(${value.toExponential(6)})`;

// With multisampling, a pixel's centre may lie outside its triangle, and its centroid does not.
const VARYINGS = `
centroid varying vec4 vHktexInside;
varying vec3 vHktexPlace;
`;

/** Returns the start of a vertex shader. Where kernels hold the colour, the fallback's is hidden. */
export function vertex(hasColour: boolean): string {
  const white = `
#if defined(USE_COLOR_ALPHA)
  vec4 color = hktex.w > ${FIRST_PANEL - 0.5} ? vec4(1.0) : color;
#elif defined(USE_COLOR)
  vec3 color = hktex.w > ${FIRST_PANEL - 0.5} ? vec3(1.0) : color;
#endif`;
  return `${VARYINGS}
attribute vec4 hktex;
void main() {
  vHktexInside = hktex;
  vHktexPlace = hktex.xyz;
  ${hasColour ? white : ""}
`;
}

const TABLES = `
uniform highp usampler2DArray hktexTables;
uniform int hktexRowBits;
// The strengths of the normals, the coat's normals and the occlusion.
uniform vec3 hktexStrengths;
// Which channels this mesh has, and how its place changes across and up the screen.
uint hktexMask = 0u;
vec3 hktexDx, hktexDy;

// This fragment's panel. It is no struct, as Adreno's drivers keep a struct's members in 16 bits.
vec4 hktexXAxis, hktexYAxis; // from a place to cells
vec2 hktexCells; // columns and rows
vec2 hktexWraps; // 1 along each axis on which a sheet repeats
int hktexBlock, hktexFirstHead, hktexBase;

uvec4 hktexTexel(int i) {
  int row = i >> ${ROW_BITS};
  ivec3 at = ivec3(i & ${2 ** ROW_BITS - 1}, row & ((1 << hktexRowBits) - 1), row >> hktexRowBits);
  return texelFetch(hktexTables, at, 0);
}

uint hktexPick(uvec4 words, int i) {
  uvec2 two = (i & 2) == 0 ? words.xy : words.zw;
  return (i & 1) == 0 ? two.x : two.y;
}

int hktexWord(int i) { return int(hktexPick(hktexTexel(hktexBlock + (i >> 2)), i)); }
// The tables have no subnormal or infinite halves, so this is quicker than unpackHalf2x16 in software.
vec4 hktexHalves(uvec2 words) {
  ivec4 raised = ivec4(words.x << 16, words.x, words.y << 16, words.y);
  return uintBitsToFloat(uvec4(raised >> 3) & 0x8fffe000u) * exp2(112.0);
}
vec4 hktexBytes(uint word) { return vec4(uvec4(word, word >> 8, word >> 16, word >> 24) & 255u) / 255.0; }

void hktexReadPanel(int number) {
  int at = ${PANEL_TEXELS} * number;
  uvec4 words = hktexTexel(at + 2);
  hktexXAxis = uintBitsToFloat(hktexTexel(at));
  hktexYAxis = uintBitsToFloat(hktexTexel(at + 1));
  hktexCells = vec2(uvec2(words.x, words.x >> ${SIZE_BITS}) & ${2 ** SIZE_BITS - 1}u);
  hktexWraps = vec2(uvec2(words.x >> ${2 * SIZE_BITS}, words.x >> ${2 * SIZE_BITS + 1}) & 1u);
  hktexBlock = int(words.y);
  hktexFirstHead = int(words.z);
  hktexBase = int(words.y + words.w);
}

vec2 hktexInPanel(vec2 point) {
  point -= hktexWraps * hktexCells * floor(point / hktexCells);
  return clamp(point, vec2(0.0), hktexCells - 0.001);
}

// Return the first entry of a point's list and the entry after its last, and the square that it serves.
ivec2 hktexListAt(vec2 point, out vec2 corner, out float side) {
  corner = floor(point);
  side = 1.0;
  uint head = uint(hktexWord(hktexFirstHead + int(corner.y) * int(hktexCells.x) + int(corner.x)));
  int first = int(head >> ${COUNT_BITS});
  int count = int(head & ${2 ** COUNT_BITS - 1}u);
  if (count < ${2 ** COUNT_BITS - 1}) return ivec2(first, first + count);
  float parts = float(hktexWord(first));
  vec2 part = min(floor((point - corner) * parts), parts - 1.0);
  side = 1.0 / parts;
  corner += part * side;
  first += 1 + int(part.y * parts + part.x);
  return ivec2(hktexWord(first), hktexWord(first + 1));
}
`;

const FILTER = `
// The filter is this much of the way from the pixel's own shape to a disc.
const float HKTEX_ROUND = 0.9;
// The four taps lie on a rotated grid.
const vec4 HKTEX_TAP_X = vec4(-0.375, -0.125, 0.125, 0.375) * 1.25;
const vec4 HKTEX_TAP_Y = HKTEX_TAP_X.ywxz;

// Return the filter's axes, given the pixel's. It is wider at a slant, as a mipmap's is.
mat2 hktexFilter(mat2 pixel, float longestSide) {
  // A matrix plus its cofactors is a multiple of the rotation in its polar decomposition.
  mat2 cofactors = mat2(pixel[1].y, -pixel[1].x, -pixel[0].y, pixel[0].x) * sign(determinant(pixel));
  mat2 disc = (pixel + cofactors) * (longestSide / max(length(pixel[0] + cofactors[0]), 1e-30));
  float slant = longestSide * longestSide / max(abs(determinant(pixel)), 1e-30);
  pixel += HKTEX_ROUND * (disc - pixel);
  return pixel * (1.0 + 0.4 * smoothstep(1.3, 3.0, slant));
}

// A list serves its own square alone. Mirroring the taps into it leaves every line its weight.
vec4 hktexMirrored(vec4 taps, float start, float side) {
  return start + side * abs(fract((taps - start) / (2.0 * side) + 0.5) * 2.0 - 1.0);
}

// Return the steps in space, along the face, that lead one cell along x and along y.
mat2x3 hktexCellSteps() {
  vec3 x = hktexXAxis.xyz;
  vec3 y = hktexYAxis.xyz;
  vec3 up = normalize(cross(x, y));
  vec3 normal = cross(hktexDx * 1e4, hktexDy * 1e4);
  // A face is never steep in its panel. Where it seems so, the derivatives are noise.
  if (!(abs(dot(normal, up)) > 0.6 * length(normal))) normal = up;
  vec3 alongX = cross(y, normal);
  vec3 alongY = cross(normal, x);
  return mat2x3(alongX / dot(alongX, x), alongY / dot(alongY, y));
}

// Return whether a point of the panel, in cells, is on the face that a record is clipped to.
bool hktexIsInClip(uvec4 clip, vec2 point) {
  vec2 inSteps = point * (${glslFloat(CLIP_STEPS)} / max(hktexCells.x, hktexCells.y));
  vec3 xs = vec3(clip.xyz & 65535u) - inSteps.x;
  vec3 ys = vec3(clip.xyz >> 16) - inSteps.y;
  vec3 insides = xs * ys.yzx - ys * xs.yzx;
  vec3 isBorder = vec3(uvec3(clip.w, clip.w >> 1, clip.w >> 2) & 1u);
  vec3 lengths = abs(xs.yzx - xs) + abs(ys.yzx - ys);
  return all(greaterThanEqual(insides, -${glslFloat(CLIP_SLACK)} * isBorder * lengths));
}

// Return a kernel's alpha at the four taps. Its heat is exp(-u * u - v * v).
vec4 hktexAlphas(int record, uvec2 constants, mat3x4 taps, vec2 point) {
  uvec4 shape = hktexTexel(record);
  vec4 first = hktexHalves(shape.xy);
  vec4 second = hktexHalves(shape.zw);
  vec4 us = taps * first.xyz + uintBitsToFloat(constants.x);
  vec4 vs = taps * vec3(first.w, second.xy) + uintBitsToFloat(constants.y);
  float sharpness = second.z * ${Math.LOG2E};
  vec4 heats = exp2((us * us + vs * vs) * ${-Math.LOG2E});
  vec4 steps = 1.0 / (1.0 + exp2(sharpness * (${THRESHOLD} - heats)));
  float stepAtNoHeat = 1.0 / (1.0 + exp2(sharpness * ${THRESHOLD}));
  vec4 alphas = max((steps - stepAtNoHeat) * abs(second.w) - ${CUTOFF}, 0.0);
  // The pixel's own face serves all its taps, as a neighbour's record may not be in this list.
  if (second.w < 0.0 && !hktexIsInClip(hktexTexel(record - 1), point)) return vec4(0.0);
  return alphas;
}
`;

const DECODING = `
vec4 hktexLinear(vec4 encoded) {
  vec4 curve = pow((max(encoded, 0.0) + 0.055) / 1.055, vec4(2.4));
  return mix(curve, encoded / 12.92, lessThanEqual(encoded, vec4(0.04045)));
}

vec3 hktexLinear(vec3 encoded) { return hktexLinear(encoded.rgbb).rgb; }

// Return the shading normal, leant by a vector at rest. How the place and the position change across
// the screen tells where that vector points on the posed surface.
vec3 hktexLeaning(vec3 shading, vec3 vector, vec3 position) {
  vec3 alongX = dFdx(position);
  vec3 alongY = dFdy(position);
  vec3 restX = normalize(hktexDx);
  vec3 restY = hktexDy - restX * dot(restX, hktexDy);
  // These are the posed images of two unit vectors at right angles on the face at rest.
  vec3 x = alongX / length(hktexDx);
  vec3 y = (alongY - x * dot(restX, hktexDy)) / length(restY);
  vec2 lean = clamp(vec2(dot(vector, restX), dot(vector, normalize(restY))), -1.0, 1.0);
  float size = length(x) + length(y);
  vec3 faceNormal = cross(x / size, y / size);
  if (hktexMask == 0u || !(length(faceNormal) > 1e-6)) return shading;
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

/** Returns the start of a fragment shader for a file's `layout`, of which a material needs `used`. */
export function fragment(layout: Slots[], used: Slots[]): string {
  const slotsOf = ({ first, width }: Slots) => Array.from({ length: width }, (_, i) => first + i);
  const groups = [...new Set(used.flatMap(slotsOf).map((slot) => slot >> 2))];
  const forGroups = (line: (group: number) => string) => groups.map(line).join("\n");
  // Group 0 lies in the second half of a texel, and the others follow it.
  const further = [
    ...new Set(groups.filter((group) => group > 0).map((group) => (group + 1) >> 1)),
  ];
  const fetchFurther = (at: string) =>
    further.map((texel) => `uvec4 texel${texel} = hktexTexel(${at} + ${texel});`).join("\n");
  const valuesOf = (group: number) =>
    `hktexHalves(texel${(group + 1) >> 1}.${group & 1 ? "xy" : "zw"})`;
  const vectors = layout.filter(({ name }) => isNormal(name)).flatMap(slotsOf);
  const perSlot = (group: number, vector: number, other: number) =>
    `vec4(${[0, 1, 2, 3].map((i) => glslFloat(vectors.includes(4 * group + i) ? vector : other))})`;
  const { low, high } = layout[0];
  const hasColour = used[0] === layout[0];
  const withColour = (code: string) => (hasColour ? code : "");

  return `${VARYINGS}${TABLES}${FILTER}${DECODING}
// For each channel: its mean, for a geometry that lacks it, and its scale.
uniform vec4 hktexTerms[${used.length + 1}];
${forGroups((i) => `vec4 hktex${i} = vec4(0.0);`)}

// Return the mean of one colour's four taps in linear light, as a part of the brightest.
float hktexMeanLight(vec4 taps) {
  vec4 encoded = ${glslFloat(low)} + ${glslFloat(high - low)} * clamp(taps, 0.0, 1.0);
  return dot(hktexLinear(encoded), vec4(${glslFloat(0.25 / toLinear(high))}));
}

// Add a share of the kernels' blend. \`texel0\` is the first of the panel's base.
void hktexNear(vec2 unwrapped, mat2 axes, float share, uvec4 texel0) {
  vec2 point = hktexInPanel(unwrapped);
  vec2 corner;
  float side;
  ivec2 entries = hktexListAt(point, corner, side);
  vec4 xs = hktexMirrored(point.x + axes[0].x * HKTEX_TAP_X + axes[1].x * HKTEX_TAP_Y, corner.x, side);
  vec4 ys = hktexMirrored(point.y + axes[0].y * HKTEX_TAP_X + axes[1].y * HKTEX_TAP_Y, corner.y, side);
  mat2x3 steps = hktexCellSteps();
  vec3 centre = vHktexInside.xyz;
  // A sheet lies along the axes, so its place is wrapped exactly.
  if (hktexWraps != vec2(0.0)) centre.xy = point / vec2(hktexXAxis.x, hktexYAxis.y);
  mat3x4 taps = outerProduct(xs - point.x, steps[0]) + outerProduct(ys - point.y, steps[1]);
  taps += outerProduct(vec4(1.0), centre);

  ${fetchFurther("hktexBase")}
  ${forGroups((i) => `vec4 base${i} = ${valuesOf(i)}, sum${i} = vec4(0.0);`)}
  vec4 coverage = vec4(0.0);
  mat3x4 colours = mat3x4(0.0);
  uvec4 listed = hktexTexel(hktexBlock + (entries[0] >> 2));
  for (int entry = entries[0]; entry < entries[1]; entry++) {
    if ((entry & 3) == 0) listed = hktexTexel(hktexBlock + (entry >> 2));
    int record = hktexBlock + int(hktexPick(listed, entry));
    uvec4 texel0 = hktexTexel(record + 1);
    vec4 alphas = hktexAlphas(record, texel0.xy, taps, point);
    ${withColour(`colours += outerProduct(alphas, ${valuesOf(0)}.rgb);`)}
    coverage += alphas;
    float alpha = dot(alphas, vec4(0.25));
    if (alpha > 0.0) {
      ${fetchFurther("record + 1")}
      ${forGroups((i) => `sum${i} += alpha * ${valuesOf(i)};`)}
    }
  }
  coverage = max(coverage, 1.0);
  ${forGroups((i) => `sum${i} = base${i} + sum${i} / dot(coverage, vec4(0.25));`)}
  ${withColour("for (int i = 0; i < 3; i++) sum0[i] = hktexMeanLight(base0[i] + colours[i] / coverage);")}
  ${forGroups((i) => `hktex${i} += share * sum${i};`)}
}

// Add a share of the pyramid's means, from the level whose cells are about a quarter of the pixel.
void hktexFar(vec2 point, mat2 pixel, float longestSide, float share, int meanWords) {
  ivec2 cells = ivec2(hktexCells);
  int start = hktexFirstHead + cells.x * cells.y;
  int level = 0;
  for (float side = 4.0; side < longestSide && cells.x * cells.y > 1; side *= 2.0) {
    start += meanWords * cells.x * cells.y;
    cells = (cells + 1) >> 1;
    level++;
  }
  int taps = cells.x * cells.y == 1 ? 1 : 8;
  for (int tap = 0; tap < taps; tap++) {
    // No two of the eight taps share a row or a column.
    vec2 offset = 1.15 * (vec2(tap, (tap * 3 + 2) & 7) - 3.5) / 8.0;
    ivec2 cell = ivec2(hktexInPanel(point + pixel * offset)) >> level;
    int at = start + meanWords * (cell.y * cells.x + cell.x);
    uvec4 words0 = hktexTexel(hktexBlock + (at >> 2));
    ${groups.some((group) => group > 3) ? "uvec4 words1 = hktexTexel(hktexBlock + (at >> 2) + 1);" : ""}
    ${forGroups((i) => `vec4 mean${i} = hktexBytes(hktexPick(words${i >> 2}, at + ${i}));`)}
    ${forGroups((i) => `mean${i} = mean${i} * ${perSlot(i, 255 / 127, 1)} - ${perSlot(i, 128 / 127, 0)};`)}
    ${withColour("mean0.rgb *= mean0.rgb;")}
    ${forGroups((i) => `hktex${i} += share / float(taps) * mean${i};`)}
  }
}

void hktexEvaluate() {
  hktexDx = dFdx(vHktexPlace);
  hktexDy = dFdy(vHktexPlace);
  int number = int(vHktexInside.w + 0.5) - ${FIRST_PANEL};
  if (number < 0) return;
  hktexReadPanel(number);
  uvec4 base = hktexTexel(hktexBase);
  hktexMask = base.x;
  vec4 place = vec4(vHktexInside.xyz, 1.0);
  vec2 point = vec2(dot(hktexXAxis, place), dot(hktexYAxis, place));
  mat2x3 axes = mat2x3(hktexXAxis.xyz, hktexYAxis.xyz);
  mat2 pixel = mat2(hktexDx * axes, hktexDy * axes);
  float longestSide = max(length(pixel[0]), length(pixel[1]));
  // A list holds only its own cell's kernels, so the pyramid takes over once a pixel is larger.
  float far = smoothstep(0.9, 1.5, max(sqrt(abs(determinant(pixel))), 0.4 * longestSide));
  if (far < 1.0) hktexNear(point, hktexFilter(pixel, longestSide), 1.0 - far, base);
  if (far > 0.0) hktexFar(point, pixel, longestSide, far, int(base.y));
}

void main() {
  hktexEvaluate();
`;
}
