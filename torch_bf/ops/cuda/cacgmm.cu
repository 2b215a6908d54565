// The complex angular central Gaussian mixture (cACGMM). A block takes one (item, bin) through its
// iterations. One pass over the frames makes an E step and the next M step's sums, and stores no
// outer product. Constants: M channels, and room for K classes.
constexpr int PAIRS = packed(M, 0), PITCH = THREADS + 1;
// In an M step a thread sums one pair of channels, over every GROUPS-th frame.
constexpr int GROUPS = THREADS / PAIRS < 8 ? THREADS / PAIRS : 8;
static_assert(GROUPS > 0, "each pair of channels needs a thread");

struct Shared {
  wide shapes[K][PAIRS], pivots[K][M];
  alignas(16) complex inverses[PAIRS][K];  // Doubled off the diagonal.
  alignas(16) real weights[THREADS][K];
  complex z[M][PITCH];
  double traces[K];
  real counts[K], log_determinants[K];
  bool is_singular[K];
};

// Scale each shape to a mean diagonal of 1, load it, and invert it by Goodnight's sweeps, whose
// pivots are Cholesky's. A singular shape becomes the identity.
__device__ inline void invert(Shared& s, double loading) {
  if (threadIdx.x < K) {
    double trace = 0;
    for (int c = 0; c < M; c++) trace += s.shapes[threadIdx.x][packed(c, c)].re;
    s.traces[threadIdx.x] = trace, s.is_singular[threadIdx.x] = !(trace > 0);
  }
  __syncthreads();
  for (int n = threadIdx.x; n < K * PAIRS; n += THREADS) {
    const int k = n / PAIRS, pair = n % PAIRS, i = packed_row(pair);
    wide& entry = s.shapes[k][pair];
    entry = entry * (M / s.traces[k]);
    if (pair == packed(i, i)) entry = {entry.re + loading, 0};
  }
  double log_determinant = 0;
  for (int step = 0; step < M; step++) {
    __syncthreads();
    for (int n = threadIdx.x; n < K * M; n += THREADS) {
      const int k = n / M, i = n % M;
      s.pivots[k][i] = i >= step ? s.shapes[k][packed(i, step)] : s.shapes[k][packed(step, i)].conj();
    }
    __syncthreads();
    if (threadIdx.x < K) {
      const double pivot = s.pivots[threadIdx.x][step].re;
      log_determinant += log(pivot), s.is_singular[threadIdx.x] |= !(pivot > 0);
    }
    for (int n = threadIdx.x; n < K * PAIRS; n += THREADS) {
      const int k = n / PAIRS, pair = n % PAIRS, i = packed_row(pair), j = pair - packed(i, 0);
      const double inverse = 1 / s.pivots[k][step].re;
      wide& entry = s.shapes[k][pair];
      if (i == step && j == step) entry = {-inverse, 0};
      else if (i == step || j == step) entry = entry * inverse;
      else entry.subtract_product(s.pivots[k][i] * inverse, s.pivots[k][j].conj());
    }
  }
  __syncthreads();
  if (threadIdx.x < K) s.log_determinants[threadIdx.x] = s.is_singular[threadIdx.x] ? 0 : log_determinant;
  for (int n = threadIdx.x; n < K * PAIRS; n += THREADS) {
    const int k = n / PAIRS, pair = n % PAIRS, i = packed_row(pair);
    const bool on_diagonal = pair == packed(i, i);
    const wide inverse = s.shapes[k][pair] * (on_diagonal ? -1 : -2);
    s.inverses[pair][k] = s.is_singular[k] ? complex{real(on_diagonal), 0} : inverse.as<real>();
  }
  __syncthreads();
}

// z^H B^-1 z for each class.
__device__ inline void quadratic_forms(const Shared& s, const complex (&z)[M], real (&forms)[K]) {
#pragma unroll
  for (int k = 0; k < K; k++) forms[k] = 0;
#pragma unroll
  for (int i = 0; i < M; i++)
#pragma unroll
    for (int j = 0; j <= i; j++) {
      complex outer = {0, 0};
      outer.add_product(z[i], z[j].conj());
#pragma unroll
      for (int k = 0; k < K; k++) {
        forms[k] += s.inverses[packed(i, j)][k].re * outer.re;
        if (j < i) forms[k] += s.inverses[packed(i, j)][k].im * outer.im;
      }
    }
#pragma unroll
  for (int k = 0; k < K; k++) forms[k] = larger(forms[k], real(0.5) / M);
}

// x is (item, bin, channel, time), `likelihood` (item, bin, time), and the others (item, bin, class,
// time). Without `log_priors`, each bin has its own, which hold for all time. `activity` scales the
// priors in the first `guided` iterations. `first_forms` may be None, for ones, and `forms` empty.
extern "C" __global__ void __launch_bounds__(THREADS)
cacgmm(View<complex> x, View<real> first_masks, View<real> first_forms, View<real> activity,
       View<real> log_priors, View<real> loading, View<i64> lengths, View<real> masks,
       View<real> forms, View<real> likelihood, i64 bins, i64 frames, i64 classes, i64 iterations,
       i64 guided, i64 keeps_forms, double least_mask, double huge_power, double tiny) {
  Shared& s = shared<Shared>();
  const i64 item = blockIdx.x / bins, bin = blockIdx.x % bins;
  const i64 length = lengths.data ? smaller(lengths(item), frames) : frames;
  const int pair = threadIdx.x % PAIRS, group = threadIdx.x / PAIRS;
  const int row = packed_row(pair), column = pair - packed(row, 0);
  const real huge = huge_power, never = -huge;
  real biases[K];

  for (int iteration = 0; iteration <= iterations; iteration++) {
    const bool is_last = iteration == iterations;
    wide sums[K] = {};
    real counts[K] = {};
    for (i64 first = 0; first < (is_last ? frames : length); first += THREADS) {
      const i64 t = smaller(first + threadIdx.x, frames - 1);
      complex z[M];
      real level = 0, mask[K], form[K];
#pragma unroll
      for (int c = 0; c < M; c++) z[c] = x(item, bin, c, t), level += z[c].power();
      const bool heard = first + threadIdx.x < length && level > 1 / huge && level < huge;
#pragma unroll
      for (int c = 0; c < M; c++) z[c] = heard ? z[c] * (1 / sqrt(level)) : complex{0, 0};

      real best = never, total = 0;
      if (iteration == 0) {
#pragma unroll
        for (int k = 0; k < K; k++) {
          mask[k] = k < classes ? first_masks(item, bin, k, t) : 0;
          form[k] = k < classes && first_forms.data ? first_forms(item, bin, k, t) : 1;
        }
      } else {
        quadratic_forms(s, z, form);
#pragma unroll
        for (int k = 0; k < K; k++) {
          real score = never;
          if (k < classes) {
            score = biases[k] - M * log(form[k]) + (log_priors.data ? log_priors(item, bin, k, t) : 0);
            const real allowed = iteration <= guided ? activity(item, bin, k, t) : 1;
            if (allowed != 1) score = allowed == 0 ? never : score + log(larger(allowed, real(tiny)));
          }
          mask[k] = score, best = larger(best, score);
        }
#pragma unroll
        for (int k = 0; k < K; k++) mask[k] = exp(mask[k] - best), total += mask[k];
#pragma unroll
        for (int k = 0; k < K; k++) mask[k] /= total;
      }

      if (is_last) {
        if (first + threadIdx.x >= frames) break;
        likelihood(item, bin, t) = heard ? best + log(total) : 0;
#pragma unroll
        for (int k = 0; k < K; k++) {
          if (k < classes) masks(item, bin, k, t) = heard ? mask[k] : 0;
          if (k < classes && keeps_forms) forms(item, bin, k, t) = form[k];
        }
        continue;
      }
      __syncthreads();
#pragma unroll
      for (int c = 0; c < M; c++) s.z[c][threadIdx.x] = z[c];
#pragma unroll
      for (int k = 0; k < K; k++) {
        const real share = heard && k < classes ? mask[k] + real(least_mask) : 0;
        s.weights[threadIdx.x][k] = share / form[k], counts[k] += share;
      }
      __syncthreads();
      complex parts[K] = {};
      for (int frame = group; frame < THREADS && group < GROUPS; frame += GROUPS) {
        complex outer = {0, 0};
        outer.add_product(s.z[row][frame], s.z[column][frame].conj());
#pragma unroll
        for (int k = 0; k < K; k++) parts[k] += outer * s.weights[frame][k];
      }
#pragma unroll
      for (int k = 0; k < K; k++) sums[k] += parts[k].as<double>();
    }
    if (is_last) return;

    // The groups add in turn, so that the result does not depend on timing.
    for (int turn = 0; turn < GROUPS; turn++) {
      __syncthreads();
#pragma unroll
      for (int k = 0; k < K; k++) {
        if (turn == 0) s.weights[threadIdx.x][k] = counts[k];
        if (turn == group && turn == 0) s.shapes[k][pair] = sums[k];
        if (turn == group && turn > 0) s.shapes[k][pair] += sums[k];
      }
    }
    __syncthreads();
    if (threadIdx.x < classes) {
      real count = least_mask;
      for (int other = 0; other < THREADS; other++) count += s.weights[other][threadIdx.x];
      s.counts[threadIdx.x] = count;
    }
    invert(s, loading(item, bin));
    real all_counts = 0;
    for (int k = 0; k < classes; k++) all_counts += s.counts[k];
#pragma unroll
    for (int k = 0; k < K; k++) {
      const real own_prior = log_priors.data || k >= classes ? 0 : log(s.counts[k] / all_counts);
      biases[k] = own_prior - s.log_determinants[k];
    }
  }
}
