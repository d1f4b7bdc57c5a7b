// What the server sends. A number that is not finite arrives as null.

export type Range = [number, number];
export type Point = [number, number];

export interface Model {
  generation: number;
  name: string;
  description: string;
  species: { name: string; meaning: string; signed: boolean }[];
  parameters: { name: string; meaning: string }[];
  mathml: string;
  formulas: Record<string, string>;
}

export interface Parameters {
  values: Record<string, number>;
  defaults: Record<string, number>;
  text: string;
}

export interface Status {
  playing: boolean;
  speed: number;
  slice: { axis: number; position: number };
  method: string;
  warnings: string[];
  failure: { text: string; back: number } | null;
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
  slice: string | null;
  levels: Uint16Array[];
}

export interface Trace {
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
  since?: number;
  until?: number;
  failure?: string;
  pattern?: { kind: string; wavelength: number | null; front_speed: number | null };
  verdict?: { agrees: boolean | null; text: string };
  warnings?: string[];
}

export interface Answer {
  id: number | null;
  to: string | null;
  notice?: string | null;
  refusal?: string;
}

export interface Topics {
  model: Model;
  parameters: Parameters;
  status: Status;
  frame: Frame;
  trace: Trace;
  theory: Theory;
  verdict: Verdict;
  answer: Answer;
  closed: { reason: string };
}
