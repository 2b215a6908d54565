// Weighted prediction error (WPE). A block takes one (item, bin) after another through every
// iteration, and stores no stacked past: each delayed copy is a shifted view of one row.
// Constants: M channels, TAPS, TILE frames at a time, and whether the SOLVER_IS_SHARED.
constexpr int PAST = M * TAPS, STACKED = PAST + M, PITCH = (TILE + TAPS) | 1;
constexpr int SIDE = (STACKED + 3) / 4;  // Of the covariance, in squares of 4 x 4 entries.

struct Solver {
  wide covariance[packed(STACKED, 0)];  // Of the past and the present, then its factor.
  complex filter[PAST][M];
};

struct Tile {
  complex rows[2 * M * PITCH];  // Each channel's past, then each one's present.
  real weights[TILE], peaks[THREADS];
};

struct Shared {
  Tile tile;
  alignas(16) char solver[SOLVER_IS_SHARED ? sizeof(Solver) : 16];
};

// One bin's frames, contiguous. A frame that is not heard is zero, and has a negative power.
struct Bin {
  complex* x;
  real* power;
  int frames, delay;
  real scale;
};

// Where a stacked entry of the tile's first frame lies. Each channel's youngest tap comes first.
__device__ inline int offset(int entry) {
  if (entry < PAST) return entry / TAPS * PITCH + TAPS - 1 - entry % TAPS;
  return (M + smaller(entry - PAST, M - 1)) * PITCH;
}

__device__ inline real block_peak(Tile& tile, real own) {
  __syncthreads();
  tile.peaks[threadIdx.x] = own;
  __syncthreads();
  for (int other = 0; other < THREADS; other++) own = larger(own, tile.peaks[other]);
  return own;
}

// Scaled to a peak power of 1. The caller must synchronise before it reads the tile.
__device__ inline void load(Tile& tile, const Bin& bin, int first) {
  const real inverse = 1 / bin.scale;
  __syncthreads();
  for (int i = threadIdx.x; i < 2 * M * PITCH; i += THREADS) {
    const int row = i / PITCH, t = first + i % PITCH - (row < M ? bin.delay + TAPS - 1 : 0);
    const bool inside = t >= 0 && t < bin.frames;
    tile.rows[i] = inside ? bin.x[i64(row % M) * bin.frames + t] * inverse : complex{0, 0};
  }
}

// A tile is summed in the input's precision, and the tiles in double precision.
__device__ inline void add_covariance(const Tile& tile, int count, wide* covariance) {
  for (int square = threadIdx.x; square < packed(SIDE, 0); square += THREADS) {
    const int row = 4 * packed_row(square), column = 4 * (square - packed(row / 4, 0));
    const complex *lefts[4], *rights[4];
    complex sums[4][4] = {};
#pragma unroll
    for (int i = 0; i < 4; i++)
      lefts[i] = tile.rows + offset(row + i), rights[i] = tile.rows + offset(column + i);
#pragma unroll 2
    for (int t = 0; t < count; t++) {
#pragma unroll
      for (int i = 0; i < 4; i++) {
        const complex left = lefts[i][t] * tile.weights[t];
#pragma unroll
        for (int j = 0; j < 4; j++) sums[i][j].add_product(left, rights[j][t].conj());
      }
    }
#pragma unroll
    for (int i = 0; i < 4; i++)
#pragma unroll
      for (int j = 0; j < 4; j++)
        if (row + i < STACKED && column + j <= row + i)
          covariance[packed(row + i, column + j)] += sums[i][j].as<double>();
  }
}

// LDL^H of the past's covariance after loading, which takes the last M rows through the forward
// substitution. Columns stay unscaled, so that a step needs one barrier. False if it is singular.
__device__ inline bool factorise(wide* a, double loading) {
  double trace = 0;
  __syncthreads();
  for (int i = 0; i < PAST; i++) trace += a[packed(i, i)].re;
  __syncthreads();
  for (int i = threadIdx.x; i < PAST; i += THREADS) a[packed(i, i)].re += loading * trace / PAST;
  for (int k = 0; k < PAST; k++) {
    __syncthreads();
    if (!(a[packed(k, k)].re > 0)) return false;
    const double inverse = 1 / a[packed(k, k)].re;
    for (int i = k + 1 + threadIdx.x / 16; i < STACKED; i += THREADS / 16) {
      const wide left = a[packed(i, k)] * inverse;
      for (int j = k + 1 + threadIdx.x % 16; j <= smaller(i, PAST - 1); j += 16)
        a[packed(i, j)].subtract_product(left, a[packed(j, k)].conj());
    }
  }
  return true;
}

__device__ inline void substitute_back(Solver& solver) {
  wide* a = solver.covariance;
  for (int k = PAST - 1; k >= 0; k--) {
    __syncthreads();
    const double inverse = 1 / a[packed(k, k)].re;
    for (int i = threadIdx.x; i < (k + 1) * M; i += THREADS) {
      const int channel = i % M, j = i / M;
      const wide known = a[packed(PAST + channel, k)] * inverse;
      if (j == k) solver.filter[k][channel] = known.as<real>();
      else a[packed(PAST + channel, j)].subtract_product(known, a[packed(k, j)]);
    }
  }
  __syncthreads();
}

// The Cholesky factor above the filter, from which the backward pass starts.
__device__ inline void keep(const Solver& solver, complex* solution) {
  for (int index = threadIdx.x; index < STACKED * PAST; index += THREADS) {
    const int i = index / PAST, j = index % PAST;
    const double scale = 1 / sqrt(solver.covariance[packed(j, j)].re);
    if (i >= PAST) solution[index] = solver.filter[j][i - PAST];
    else if (j == i) solution[index] = {real(1 / scale), 0};
    else if (j < i) solution[index] = (solver.covariance[packed(i, j)] * scale).as<real>();
  }
}

// x and y are (item, bin, channel, time). `given` is the first iteration's power, or None.
// `solutions` is zeros, or empty. The other written tensors have a row for each block.
extern "C" __global__ void __launch_bounds__(THREADS)
wpe(View<complex> x, View<real> given, View<real> loading, View<real> floor, View<i64> lengths,
    View<i64> later, View<complex> y, View<complex> solutions, View<complex> own_frames,
    View<real> own_power, View<char> own_solver, i64 items, i64 bins, i64 frames, i64 delay,
    i64 iterations, i64 keeps, double huge_power) {
  Tile& tile = shared<Shared>().tile;
  Solver& solver = *(Solver*)(SOLVER_IS_SHARED ? shared<Shared>().solver : &own_solver(blockIdx.x));
  static_assert(sizeof(Solver) <= SOLVER_BYTES, "the launch reserves too little for the solver");
  const real huge = huge_power;
  for (i64 task = blockIdx.x; task < items * bins; task += gridDim.x) {
    const i64 item = task / bins, frequency = task % bins;
    Bin bin = {&own_frames(blockIdx.x), &own_power(blockIdx.x),
               int(lengths.data ? smaller(larger(lengths(item), 0LL), frames) : frames),
               int(delay + (later.data ? later(item) : 0))};
    real loudest = 0, peak = 0;
    __syncthreads();
    for (int t = threadIdx.x; t < frames; t += THREADS) {
      if (t >= bin.frames) {
        for (int c = 0; c < M; c++) y(item, frequency, c, t) = {0, 0};
        continue;
      }
      complex frame[M];
      real level = 0;
#pragma unroll
      for (int c = 0; c < M; c++) frame[c] = x(item, frequency, c, t), level += frame[c].power();
      const bool heard = level > 1 / huge && level < huge;
#pragma unroll
      for (int c = 0; c < M; c++) bin.x[i64(c) * bin.frames + t] = heard ? frame[c] : complex{0, 0};
      const real power = bin.power[t] = !heard ? -1 : given.data ? given(item, frequency, t) : level;
      loudest = larger(loudest, heard ? level : 0), peak = larger(peak, power);
    }
    loudest = block_peak(tile, loudest);
    bin.scale = loudest > 0 ? sqrt(loudest) : 1;

    for (int iteration = 0; iteration < iterations; iteration++) {
      const real unit = 1 / larger(block_peak(tile, peak), 1 / huge), least = floor(item, frequency);
      for (int i = threadIdx.x; i < packed(STACKED, 0); i += THREADS) solver.covariance[i] = {0, 0};
      for (int i = threadIdx.x; i < PAST * M; i += THREADS) solver.filter[i / M][i % M] = {0, 0};
      for (int first = 0; first < bin.frames; first += TILE) {
        const int count = smaller(TILE, bin.frames - first);
        load(tile, bin, first);
        for (int t = threadIdx.x; t < count; t += THREADS) {
          const real power = bin.power[first + t];
          tile.weights[t] = power < 0 ? 0 : 1 / larger(power * unit, least);
        }
        __syncthreads();
        add_covariance(tile, count, solver.covariance);
      }
      if (factorise(solver.covariance, loading(item, frequency))) {
        substitute_back(solver);
        if (keeps) keep(solver, &solutions(item, frequency, iteration));
      }

      peak = 0;
      for (int first = 0; first < bin.frames; first += TILE) {
        load(tile, bin, first);
        __syncthreads();
        for (int t = threadIdx.x; t < smaller(TILE, bin.frames - first); t += THREADS) {
          complex out[M];
#pragma unroll
          for (int c = 0; c < M; c++) out[c] = tile.rows[(M + c) * PITCH + t];
#pragma unroll 2
          for (int entry = 0; entry < PAST; entry++) {
            const complex past = tile.rows[offset(entry) + t];
#pragma unroll
            for (int c = 0; c < M; c++) out[c].subtract_product(solver.filter[entry][c], past);
          }
          const bool heard = bin.power[first + t] >= 0;
          real power = 0;
#pragma unroll
          for (int c = 0; c < M; c++) {
            power += out[c].power();
            if (iteration == iterations - 1)
              y(item, frequency, c, first + t) = heard ? out[c] * bin.scale : complex{0, 0};
          }
          if (heard) bin.power[first + t] = power, peak = larger(peak, power);
        }
      }
    }
  }
}
