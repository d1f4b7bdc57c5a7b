// What the server sends. A number that is not finite arrives as null.

export type Range = [number, number];
export type Point = [number, number];

/** `identity` changes when another model is opened, and not when this one is edited. */
export interface Model {
  generation: number;
  identity: number;
  geometry: "cartesian" | "cylindrical" | "spherical" | "well-mixed";
  unit: string | null;
  duration: number;
  observables: string[];
  name: string;
  description: string;
  species: { name: string; meaning: string; signed: boolean }[];
  parameters: { name: string; meaning: string; isIdle: boolean }[];
  mathml: string;
  formulas: Record<string, string>;
}

export interface Parameters {
  values: Record<string, number>;
  ranges: Record<string, Range>;
}

export interface Status {
  playing: boolean;
  speed: number;
  slice: { axis: number; position: number };
  method: string;
  warnings: string[];
  failure: { text: string; back: string | null } | null;
  undo: string | null;
  redo: string | null;
}

/** `generation` rises with each new start, and `answered` is the last message that had effect. */
export interface Frame {
  generation: number;
  answered: number;
  time: number;
  low: number[];
  high: number[];
  cells: number[];
  size: number[];
  origin: number[];
  axes: string[];
  slice: { axis: string; at: number } | null;
  levels: Uint16Array[];
}

/** Each species' typical size, by which colours, axes and the brush go. */
export interface Scales {
  generation: number;
  sizes: number[];
}

export interface Trace {
  generation: number;
  observables: number[][];
  orbit: number[][] | null;
  times: number[];
  totals: number[][];
  spectrum: { k2: number[]; share: number[]; peak: number } | null;
}

export interface Dispersion {
  limit: number;
  k2: number[];
  growth: number[];
  oscillates: boolean[];
  bands: [number, number | null][];
  band: [number, number | null] | null;
  fastest: [number | null, number];
  instability: string;
}

export interface Plane {
  pair: number[];
  window: Range[];
  equilibria: { at: number[]; type: string; stable: boolean; isReference: boolean }[];
  nullclines: Point[][][];
  rate?: Point[];
}

export interface Theory {
  generation: number;
  failure?: string;
  note?: string;
  dispersion?: Dispersion | null;
  plane?: Plane;
}

export interface Verdict {
  headline?: string;
  since?: number;
  until?: number;
  failure?: string;
  pattern?: {
    kind: string;
    wavelength: number | null;
    front_speed: number | null;
    regime: string | null;
    period: number | null;
  };
  verdict?: { agrees: boolean | null; text: string };
  warnings?: string[];
}

export interface Answer {
  id: number | null;
  to: string | null;
  notice?: string | null;
  refusal?: string;
  present?: string;
  text?: string;
}

export interface Topics {
  model: Model;
  parameters: Parameters;
  status: Status;
  frame: Frame;
  scales: Scales;
  preferences: { choices: string };
  trace: Trace;
  theory: Theory;
  verdict: Verdict;
  answer: Answer;
  closed: { reason: string };
}
