// Walk to each kernel's source, and unfold the faces around it into its chart.

import type { Kernels } from "./kernels.js";
import { following, type Surface, sideLength } from "./surface.js";

const MAX_CROSSINGS = 100_000;
const CHART_MARGIN = 1.15;
const MAX_THINNING = 100;
const TEAR = 1.07;
const LARGE_FACE = 0.53;
const LEAST_STRETCH = 0.47;
/** A placement is a shift, a turn (cos, sin), and -1 where it mirrors y first. */
export const PLACEMENT = 5;

/** How far along a segment its point nearest the origin is. */
export function nearest(x: number, y: number, toX: number, toY: number): number {
  return Math.min(Math.max(-(x * toX + y * toY) / Math.max(toX * toX + toY * toY, 1e-300), 0), 1);
}

/** After `unfold`, its arrays describe the faces of one kernel's chart, by visit. */
export class Chart {
  count = 0;
  readonly faces: Int32Array;
  /** The corners' positions. */
  readonly points: Float64Array;
  /** What lays each face into the chart undistorted. */
  readonly placements: Float64Array;
  private rigid: Float64Array;
  private longest: Float64Array;
  private faceOwners: Int32Array;
  private vertexOwners: Int32Array;
  private vertexPoints: Float64Array;
  private owner = 0;
  private radius = 0;

  constructor(
    private surface: Surface,
    private kernels: Kernels,
    private version: number,
  ) {
    const { faces, welded } = surface;
    const vertices = welded.reduce((most, vertex) => Math.max(most, vertex), 0) + 1;
    this.faces = new Int32Array(faces);
    this.points = new Float64Array(6 * faces);
    this.rigid = new Float64Array(6 * faces);
    this.placements = new Float64Array(PLACEMENT * faces);
    this.longest = new Float64Array(faces).map((_, face) =>
      Math.max(
        sideLength(surface, 3 * face),
        sideLength(surface, 3 * face + 1),
        sideLength(surface, 3 * face + 2),
      ),
    );
    this.faceOwners = new Int32Array(faces);
    this.vertexOwners = new Int32Array(vertices);
    this.vertexPoints = new Float64Array(2 * vertices);
  }

  /** Lay a face down so that `side` starts at (x, y) and points along (toX, toY). */
  private place(
    visit: number,
    side: number,
    x: number,
    y: number,
    toX: number,
    toY: number,
    hand: number,
  ) {
    const { corners } = this.surface;
    const face = Math.floor(side / 3);
    const tailX = corners[2 * side];
    const tailY = corners[2 * side + 1] * hand;
    const ownX = corners[2 * following(side)] - tailX;
    const ownY = corners[2 * following(side) + 1] * hand - tailY;
    const length = Math.sqrt((toX * toX + toY * toY) * (ownX * ownX + ownY * ownY));
    const cos = length > 0 ? (toX * ownX + toY * ownY) / length : 1;
    const sin = length > 0 ? (toY * ownX - toX * ownY) / length : 0;
    const { placements, rigid } = this;
    const at = PLACEMENT * visit;
    placements[at] = x - cos * tailX + sin * tailY;
    placements[at + 1] = y - sin * tailX - cos * tailY;
    placements[at + 2] = cos;
    placements[at + 3] = sin;
    placements[at + 4] = hand;
    for (let i = 0; i < 6; i += 2) {
      const cornerY = corners[6 * face + i + 1] * hand;
      rigid[6 * visit + i] = placements[at] + cos * corners[6 * face + i] - sin * cornerY;
      rigid[6 * visit + i + 1] = placements[at + 1] + sin * corners[6 * face + i] + cos * cornerY;
    }
    this.faces[visit] = face;
  }

  private hinge(parent: number, side: number, visit: number, other: number) {
    const { rigid } = this;
    const isSameWay = this.surface.welded[other] === this.surface.welded[side];
    const tail = 6 * parent + 2 * ((isSameWay ? side : side + 1) % 3);
    const head = 6 * parent + 2 * ((isSameWay ? side + 1 : side) % 3);
    const hand = this.placements[PLACEMENT * parent + 4] * (isSameWay ? -1 : 1);
    this.place(
      visit,
      other,
      rigid[tail],
      rigid[tail + 1],
      rigid[head] - rigid[tail],
      rigid[head + 1] - rigid[tail + 1],
      hand,
    );
  }

  /** Leave as visit 0 the face in which the geodesic from (x, y) to the origin ends. */
  private walk(x: number, y: number) {
    const { rigid } = this;
    for (let crossings = 0, entry = -1; crossings < MAX_CROSSINGS; crossings++) {
      let exit = -1;
      let earliest = Infinity;
      for (let i = 0; i < 3; i++) {
        const toX = (rigid[2 * following(i)] - rigid[2 * i]) * this.placements[4];
        const toY = (rigid[2 * following(i) + 1] - rigid[2 * i + 1]) * this.placements[4];
        const atEnd = toY * rigid[2 * i] - toX * rigid[2 * i + 1];
        const atStart = atEnd + toX * y - toY * x;
        if (i !== entry && atEnd < 0 && atEnd < atStart && atStart / (atStart - atEnd) < earliest) {
          earliest = atStart / (atStart - atEnd);
          exit = i;
        }
      }
      if (exit < 0) return;
      const side = 3 * this.faces[0] + exit;
      const other = this.surface.radial[side];
      if (other === side) {
        const toX = rigid[2 * following(exit)] - rigid[2 * exit];
        const toY = rigid[2 * following(exit) + 1] - rigid[2 * exit + 1];
        const share = nearest(rigid[2 * exit], rigid[2 * exit + 1], toX, toY);
        this.place(0, side, -share * toX, -share * toY, toX, toY, this.placements[4]);
        return;
      }
      this.hinge(0, side, 0, other);
      entry = other % 3;
    }
  }

  private isSquashed(visit: number): boolean {
    const { points, rigid } = this;
    const at = 6 * visit;
    const ax = points[at + 2] - points[at];
    const ay = points[at + 3] - points[at + 1];
    const bx = points[at + 4] - points[at];
    const by = points[at + 5] - points[at + 1];
    const sx = rigid[at + 2] - rigid[at];
    const sy = rigid[at + 3] - rigid[at + 1];
    const tx = rigid[at + 4] - rigid[at];
    const ty = rigid[at + 5] - rigid[at + 1];
    // The map is z -> p z + q conj(z), which shortens no direction to less than ||p| - |q||.
    const straight = Math.sqrt(
      (ax * tx + ay * ty - bx * sx - by * sy) ** 2 + (ay * tx - ax * ty - by * sx + bx * sy) ** 2,
    );
    const mirroring = Math.sqrt(
      (bx * sx - by * sy - ax * tx + ay * ty) ** 2 + (bx * sy + by * sx - ax * ty - ay * tx) ** 2,
    );
    return Math.abs(straight - mirroring) < LEAST_STRETCH * 2 * Math.abs(sx * ty - sy * tx);
  }

  private claim(visit: number) {
    const { points, rigid, vertexPoints, owner } = this;
    const face = this.faces[visit];
    this.faceOwners[face] = owner;
    for (let i = 0; i < 3; i++) {
      const vertex = this.surface.welded[3 * face + i];
      const at = 6 * visit + 2 * i;
      if (this.vertexOwners[vertex] !== owner) {
        this.vertexOwners[vertex] = owner;
        vertexPoints[2 * vertex] = rigid[at];
        vertexPoints[2 * vertex + 1] = rigid[at + 1];
      }
      const gap =
        (vertexPoints[2 * vertex] - rigid[at]) ** 2 +
        (vertexPoints[2 * vertex + 1] - rigid[at + 1]) ** 2;
      const holds = gap < (TEAR * this.longest[face]) ** 2;
      points[at] = holds ? vertexPoints[2 * vertex] : rigid[at];
      points[at + 1] = holds ? vertexPoints[2 * vertex + 1] : rigid[at + 1];
    }
    if (
      this.version >= 3 &&
      this.longest[face] > LARGE_FACE * this.radius &&
      this.isSquashed(visit)
    ) {
      for (let at = 6 * visit; at < 6 * visit + 6; at++) points[at] = rigid[at];
    }
  }

  private spread(along: number, across: number) {
    const { points } = this;
    const { radial } = this.surface;
    for (let visit = 0; visit < this.count; visit++) {
      for (let i = 0; i < 3; i++) {
        const side = 3 * this.faces[visit] + i;
        for (let other = radial[side]; other !== side; other = radial[other]) {
          if (this.faceOwners[Math.floor(other / 3)] === this.owner) continue;
          const x = points[6 * visit + 2 * i] / along;
          const y = points[6 * visit + 2 * i + 1] / across;
          const toX = points[6 * visit + 2 * following(i)] / along - x;
          const toY = points[6 * visit + 2 * following(i) + 1] / across - y;
          const share = nearest(x, y, toX, toY);
          if (!((x + share * toX) ** 2 + (y + share * toY) ** 2 < 1)) break;
          this.hinge(visit, side, this.count, other);
          this.claim(this.count++);
        }
      }
    }
  }

  unfold(kernel: number, reach: number) {
    const { homes, angles, offsets, along, across } = this.kernels;
    const { rigid } = this;
    const toX = Math.cos(angles[kernel]);
    const toY = -Math.sin(angles[kernel]);
    const x = -offsets[0][kernel];
    const y = -offsets[1][kernel];
    this.place(0, 3 * homes[kernel], 0, 0, toX, toY, 1);
    this.place(
      0,
      3 * homes[kernel],
      x - (rigid[2] + rigid[4]) / 3,
      y - (rigid[3] + rigid[5]) / 3,
      toX,
      toY,
      1,
    );
    this.walk(x, y);
    const scale = CHART_MARGIN * Math.sqrt(reach);
    this.radius = scale * along[kernel];
    this.owner = kernel + 1;
    this.count = 1;
    this.claim(0);
    this.spread(
      this.radius,
      (scale * across[kernel]) / Math.min((along[kernel] / across[kernel]) ** 4, MAX_THINNING),
    );
    this.spread(this.radius, scale * across[kernel]);
  }
}
