"""CUDA source for the parts of a transform that lie round the FFT. ``bases`` has the formulas.

The arrays that the FFT reads and writes are indexed [component, slab, row, column], without
padding. A ``field`` lies as its ``Layout`` says, without ghosts.
"""

# Cell kernels use this too, so most of these steps cost no pass over memory of their own.
INDEXING = """
struct alignas(2 * sizeof(real)) pair { real re, im; };
struct triple { int x, y, z; };

__device__ inline pair times(pair a, pair b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}
__device__ inline offset packed_index(int component, triple at, triple n) {
    return ((offset(component) * n.z + at.z) * n.y + at.y) * n.x + at.x;
}
// Between walls, the even cells come first, and then the odd ones backwards.
__device__ inline int folded(int i, int n, bool wraps) {
    return wraps ? i : i & 1 ? n - 1 - (i >> 1) : i >> 1;
}
__device__ inline offset folded_index(int component, triple at, triple n, int wraps) {
    return packed_index(component, {folded(at.x, n.x, wraps & 1), folded(at.y, n.y, wraps & 2),
                                    folded(at.z, n.z, wraps & 4)}, n);
}
// The index of the wavenumber k, or of -k, along each axis.
__device__ inline triple turned(triple k, bool i, bool j, bool l, triple n) {
    return {i && k.x ? n.x - k.x : k.x, j && k.y ? n.y - k.y : k.y, l && k.z ? n.z - k.z : k.z};
}
// The factors are indexed [k or -k, the columns and then the rows and the slabs].
__device__ inline pair factor(const pair* factors, triple k, int i, int j, int l, triple n) {
    const int all = n.x + n.y + n.z;
    pair product = factors[i * all + k.x];
    if (dimensions > 2) product = times(product, factors[j * all + n.x + k.y]);
    if (dimensions > 1) product = times(product, factors[l * all + n.x + n.y + k.z]);
    return product;
}
#define FOR_BOTH_SIGNS(i, is_used) _Pragma("unroll") for (int i = 0; i <= (is_used); ++i)

// The terms with -k.x are the conjugates of these, and only half the spectrum is stored.
__device__ inline real mode(
    const pair* spectrum, const pair* factors, int component, triple k, triple n
) {
    const triple stored = {n.x / 2 + 1, n.y, n.z};
    const bool mirrored = k.x >= stored.x;
    real total = 0;
    FOR_BOTH_SIGNS(l, dimensions > 1) FOR_BOTH_SIGNS(j, dimensions > 2) {
        const triple at = turned(k, mirrored, j != mirrored, l != mirrored, n);
        const pair a = factor(factors, k, 0, j, l, n);
        const pair value = spectrum[packed_index(component, at, stored)];
        total += a.re * value.re - a.im * (mirrored ? -value.im : value.im);
    }
    return 2 * total;
}
"""

_FRAME = """\
typedef %(real)s real;
typedef long long offset;
constexpr int dimensions = %(dimensions)d;
%(indexing)s
#define IN_FIELD(at) (((offset((at).z) * rows + (at).y) * components + component) * pitch + (at).x)

extern "C" __global__ void __launch_bounds__(%(threads)d) apply(%(parameters)s, \
int columns, int rows, int slabs, int components, int pitch) {
    const int line = (blockIdx.z * gridDim.y + blockIdx.y) * blockDim.y + threadIdx.y;
    const int slab = dimensions == 3 ? line / rows : line;
    const triple n = {columns, rows, slabs};
    const triple k = {int(blockIdx.x * blockDim.x + threadIdx.x), line - slab * rows, slab};
    if (slab >= slabs) return;%(body)s
}
"""

# The parameters that come before those of the geometry, and the body.
_KERNELS = {
    "to_spectrum": (
        "const real* __restrict__ field, pair* spectrum, const pair* __restrict__ factors",
        """
    const triple stored = {columns / 2 + 1, rows, slabs};
    if (k.x < stored.x) for (int component = 0; component < components; ++component) {
        pair total = {0, 0};
        FOR_BOTH_SIGNS(l, dimensions > 1) FOR_BOTH_SIGNS(j, dimensions > 2) FOR_BOTH_SIGNS(i, 1) {
            const pair b = factor(factors, k, i, j, l, n);
            const real value = field[IN_FIELD(turned(k, i, j, l, n))];
            total = {total.re + b.re * value, total.im + b.im * value};
        }
        spectrum[packed_index(component, k, stored)] = total;
    }""",
    ),
    "mirror": (
        "const real* __restrict__ source, real* target, int place",
        """
    const triple opposite = turned(k, place == 0, place == 1, place == 2, n);
    if (k.x < columns) for (int component = 0; component < components; ++component)
        target[IN_FIELD(k)] = source[IN_FIELD(opposite)];""",
    ),
}


def transform_source(name: str, dtype: str, dimensions: int, threads: int) -> str:
    """Return a kernel in which one thread makes every component of one entry of the target."""
    parameters, body = _KERNELS[name]
    return _FRAME % {
        "real": "double" if dtype == "float64" else "float",
        "dimensions": dimensions,
        "indexing": INDEXING,
        "threads": threads,
        "parameters": parameters,
        "body": body,
    }
