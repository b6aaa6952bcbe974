/* The DG operator without a matrix, and block Gauss-Seidel on it. It follows poisson_cells.c.
 *
 * A face needs two layers of each cell's coefficients: NEAR[f] lists the N_FACE on it, then the
 * N_FLUX next to them, in an order that both cells agree on.
 */

typedef struct {
    lanes weight;     /* turns this cell's edge numbers into its share of the mean flux */
    lanes other[DIM]; /* the neighbour's, already weighted */
    lanes mean[FLUX_MEANS], other_mean[FLUX_MEANS];
} flux_part;

typedef struct {
    lanes penalty, mean[JUMP_MEANS]; /* omega |F| */
    flux_part part[PARTS];
} side;

typedef int32_t small __attribute__((vector_size(4 * W), aligned(4)));
typedef int64_t wide __attribute__((vector_size(8 * W)));
typedef float narrow __attribute__((vector_size(4 * W), aligned(4)));
#if W == 4 && defined(__AVX__) && !defined(__clang__)
#define WIDEN(v) __builtin_ia32_cvtps2pd256(v) /* GCC 12 would convert it in halves. */
#else
#define WIDEN(v) __builtin_convertvector(v, lanes)
#endif

/* What describes the operator. theta and fluxes are the factors of the two flux terms. */
#define OPERATOR const int32_t (*order)[W], const cell *records, const int32_t *which, \
    const double (*blocks)[N][N], const side (*sides)[SIDES], double theta, double fluxes
/* opposite[batch] holds cell * SIDES + face, or -1; cells past the owned ones are in ghosts. */
#define NEIGHBOURS int64_t owned, const small (*opposite)[SIDES], const double *ghosts

enum { N_NEAR = N_FACE + N_FLUX, N_LOWER = N * (N - 1) / 2 };

INLINE void add_face(const cell *c, const side *s, int f, const lanes *u, const lanes *beyond,
                     double theta, double fluxes, lanes *out) {
    lanes own[N_NEAR], jump[N_FACE], result[N_FACE];
    EACH(a, N_NEAR) own[a] = u[NEAR[f][a]];
    EACH(a, N_FACE) jump[a] = own[a] - beyond[a], result[a] = ZERO;
    const table mass = {*FACE_MASS, N_FACE, 1, *FACE_MEAN, MEANS(JUMP_MEANS, s->mean)};
    add_product(N_FACE, N_FACE, mass, jump, result);
    EACH(a, N_FACE) result[a] *= s->penalty;
    for (int t = 0; t < PARTS; t++) {
        const flux_part *p = s->part + t;
        const table test = {*FLUX_MASS, N_FACE, 1, *FLUX_MEAN, MEANS(FLUX_MEANS, p->mean)};
        lanes direction[DIM], moments[N_FLUX], here[N_FLUX], there[N_FLUX];
        UP_TO(3) for (int k = 0; k < DIM; k++) direction[k] = p->weight * c->part[t].edge[EDGE[f][k]];
        EACH(m, N_FLUX) moments[m] = here[m] = there[m] = ZERO;
        add_product(N_FLUX, N_FACE, test, jump, moments);
        EACH(m, N_FLUX) {
            lanes inner = ZERO;
            UP_TO(3) for (int k = 0; k < DIM; k++) {
                const int a = ALONG[m][k];
                const lanes adjoint = direction[k] * (theta * moments[m]);
                result[a] -= adjoint, inner += adjoint;
                here[m] -= direction[k] * (own[a] - own[N_FACE + m]);
                there[m] += p->other[k] * (beyond[a] - beyond[N_FACE + m]);
            }
            out[NEAR[f][N_FACE + m]] += inner;
            if (FLUX_MEANS) here[m] *= fluxes, there[m] *= fluxes;
            else here[m] = fluxes * (here[m] + there[m]);
        }
        table spread = {*FLUX_MASS, 1, N_FACE, *FLUX_MEAN, test.means};
        add_product(N_FACE, N_FLUX, spread, here, result);
        spread.means = p->other_mean;
        if (FLUX_MEANS) add_product(N_FACE, N_FLUX, spread, there, result);
    }
    EACH(a, N_FACE) out[NEAR[f][a]] += result[a];
}

/* The rows of batch k, times its own coefficients and its neighbours'. */
static void rows(OPERATOR, int64_t k, const lanes *restrict u, lanes beyond[restrict][N_NEAR],
                 lanes *restrict out) {
    cell_terms(records + k, order[k], which, blocks, u, out);
    FACES for (int f = 0; f < SIDES; f++)
        add_face(records + k, sides[k] + f, f, u, beyond[f], theta, fluxes, out);
}

#define ROWS(k, u, beyond, out) rows(order, records, which, blocks, sides, theta, fluxes, k, u, beyond, out)

#ifdef __has_builtin
#if __has_builtin(__builtin_shufflevector) && W >= 4 && N >= 4
#define BY_FOURS
#endif
#endif

#ifdef BY_FOURS
typedef double four __attribute__((vector_size(32), aligned(8)));
#if W == 8
#define MIX(u, v, a, b, c, d) __builtin_shufflevector(u, v, a, b, c, d, a + 4, b + 4, c + 4, d + 4)
#define FOURS(from, w, i) __builtin_shufflevector(*(const four *)(from[w] + i), *(const four *)(from[w + 4] + i), 0, 1, 2, 3, 4, 5, 6, 7)
#else
#define MIX __builtin_shufflevector
#define FOURS(from, w, i) *(const four *)(from[w] + i)
#endif

/* Four vectors, in squares of four lanes. */
INLINE void transpose(lanes a, lanes b, lanes c, lanes d, lanes *to) {
    const lanes p = MIX(a, b, 0, W, 2, W + 2), q = MIX(a, b, 1, W + 1, 3, W + 3);
    const lanes r = MIX(c, d, 0, W, 2, W + 2), s = MIX(c, d, 1, W + 1, 3, W + 3);
    to[0] = MIX(p, r, 0, 1, W, W + 1), to[2] = MIX(p, r, 2, 3, W + 2, W + 3);
    to[1] = MIX(q, s, 0, 1, W, W + 1), to[3] = MIX(q, s, 2, 3, W + 2, W + 3);
}
#endif

/* u[i][w] = from[w][i] */
INLINE void load_rows(const double *const *from, lanes *u) {
#ifdef BY_FOURS
    EACH(step, (N + 3) / 4) {
        const int i = LEAST(4 * step, N - 4);
        transpose(FOURS(from, 0, i), FOURS(from, 1, i), FOURS(from, 2, i), FOURS(from, 3, i), u + i);
    }
#else
    EACH(i, N) {
        lanes v = ZERO;
        LANE(w) v[w] = from[w][i];
        u[i] = v;
    }
#endif
}

INLINE void load(const int32_t *cells, const double (*x)[N], lanes *u) {
    const double *from[W];
    LANE(w) from[w] = x[cells[w]];
    load_rows(from, u);
}

INLINE void store(const int32_t *cells, const lanes *u, double (*x)[N]) {
#ifdef BY_FOURS
    EACH(step, (N + 3) / 4) {
        const int i = LEAST(4 * step, N - 4);
        union { lanes whole[4]; four part[4][W / 4]; } rows;
        transpose(u[i], u[i + 1], u[i + 2], u[i + 3], rows.whole);
        LANE(w) *(four *)(x[cells[w]] + i) = rows.part[w % 4][w / 4];
    }
#else
    LANE(w) EACH(i, N) x[cells[w]][i] = u[i][w];
#endif
}

/* Whole rows are loaded, and each lane then keeps the layers of its neighbour's face. */
static void load_beyond(int64_t k, NEIGHBOURS, const double (*x)[N], lanes beyond[restrict][N_NEAR]) {
    for (int f = 0; f < SIDES; f++) {
        const small other = opposite[k][f], at = (other & (other >= 0)) / SIDES;
        const wide cell = __builtin_convertvector(at, wide);
        const wide face = __builtin_convertvector(other - at * SIDES, wide);
        const int64_t shift = (intptr_t)ghosts - (intptr_t)(x + owned);
        const wide address = (intptr_t)x + cell * (int)sizeof *x + ((cell >= owned) & shift);
        const double *from[W];
        lanes all[N];
        LANE(w) from[w] = (const double *)(intptr_t)address[w];
        load_rows(from, all);
        EACH(a, N_NEAR) {
            wide bits = {0};
            UP_TO(4) for (int g = 0; g < SIDES; g++) bits |= (face == g) & (wide)all[NEAR[g][a]];
            beyond[f][a] = (lanes)bits;
        }
    }
}

/* The arithmetic then hides the wait for memory: that halves the time at low degrees. */
enum { AHEAD = N <= 10 ? 4 : 1, ROW_BYTES = LEAST(8 * N, 256) };

INLINE void prefetch(const void *start, int bytes) {
    for (int at = 0; at < bytes; at += 64) __builtin_prefetch((const char *)start + at, 0, N <= 10 ? 3 : 2);
}

INLINE void prefetch_rows(const int32_t *cells, const void *x) {
    LANE(w) prefetch((const double *)x + (int64_t)cells[w] * N, ROW_BYTES);
}

INLINE void prefetch_batch(const cell *record, const side *sides, const small *opposite, int64_t step,
                           const double (*x)[N]) {
    const int32_t *others = (const int32_t *)opposite;
    prefetch(record, sizeof *record), prefetch(sides, SIDES * sizeof *sides);
    prefetch(opposite + 3 * AHEAD * step * SIDES, SIDES * sizeof *opposite);
    UP_TO(8) for (int i = 0; i < SIDES * W; i++) prefetch(x + (uint32_t)others[i] / SIDES, ROW_BYTES);
}

/* y = A x, or b - A x if there is a b, in the batches from `first` to `last`. With an `index`, that
 * is tested with the continuous functions of the basis `shapes`, and added to y. */
void multiply(int64_t first, int64_t last, OPERATOR, NEIGHBOURS, const double (*x)[N],
              const double (*b)[N], const int32_t (*index)[N], const double *shapes, double *y) {
    for (int64_t k = first; k < last; k++) {
        lanes u[N], beyond[SIDES][N_NEAR], out[N];
        const int64_t next = LEAST(k + AHEAD, last - 1);
        prefetch_batch(records + next, sides[next], opposite[next], 1, x);
        if (b) prefetch_rows(order[next], b);
        if (index) LANE(w) prefetch(index + order[next][w], ROW_BYTES / 2);
        else prefetch_rows(order[next], y);
        load(order[k], x, u);
        load_beyond(k, owned, opposite, ghosts, x, beyond);
        ROWS(k, u, beyond, out);
        if (b) {
            load(order[k], b, u);
            EACH(i, N) out[i] = u[i] - out[i];
        }
        if (index) convert(shapes, 1, out), scatter(order[k], index, 1, out, y);
        else store(order[k], out, (double (*)[N])y);
    }
}

/* x += the continuous function with the unknowns `coarse`. */
void prolong(int64_t batches, const int32_t (*order)[W], const int32_t (*index)[N],
             const double *shapes, const double *coarse, double (*x)[N]) {
    for (int64_t k = 0; k < batches; k++) {
        lanes u[N], v[N];
        gather(order[k], index, coarse, v);
        load(order[k], x, u);
        convert(shapes, 0, v);
        EACH(i, N) u[i] += v[i];
        store(order[k], u, x);
    }
}

/* start - a.b, in four sums, since each waits for its last step. */
#define LESS_PRODUCTS(start, count, a, b) ({ \
    lanes sums[4] = {start, ZERO, ZERO, ZERO}; \
    int l = 0; \
    UNROLL for (; l + 8 <= (count); l += 4) UP_TO(4) for (int n = 0; n < 4; n++) sums[n] -= a(l + n) * (b)[l + n]; \
    UNROLL for (; l < (count); l++) sums[0] -= a(l) * (b)[l]; \
    (count) < 8 ? sums[0] : sums[0] + sums[1] + (sums[2] + sums[3]); })

/* L D L' of the diagonal blocks. L has no units, so single precision holds it; its rows are packed.
 * `work` has room for one L in double precision. */
void factorise(int64_t batches, OPERATOR, double damping, lanes *work, narrow *lower, lanes *pivots) {
    lanes unit[N] = {{0}}, nothing[SIDES][N_NEAR] = {{{0}}}, column[N];
    for (int64_t k = 0; k < batches; k++, lower += N_LOWER, pivots += N) {
        for (int i = 0; i < N; i++) {
            unit[i] += 1;
            ROWS(k, unit, nothing, column);
            unit[i] = ZERO;
#define ABOVE(l) work[j * (j - 1) / 2 + (l)]
            for (int j = 0; j < i; j++) {
                column[j] = LESS_PRODUCTS(column[j], j, ABOVE, column);
                column[i] -= column[j] * (work[i * (i - 1) / 2 + j] = column[j] * pivots[j]);
            }
            pivots[i] = 1 / column[i];
        }
        for (int i = 0; i < N_LOWER; i++) lower[i] = __builtin_convertvector(work[i], narrow);
        for (int i = 0; i < N; i++) pivots[i] *= damping;
    }
}

/* One sweep, x += D^-1 (b - A x) batch by batch: forwards if step is 1, backwards if it is -1. */
void sweep(int64_t batches, int64_t step, OPERATOR, NEIGHBOURS, const narrow (*lower)[N_LOWER],
           const lanes (*pivots)[N], const double (*b)[N], double (*x)[N]) {
    for (int64_t k = step > 0 ? 0 : batches - 1; 0 <= k && k < batches; k += step) {
        lanes u[N], beyond[SIDES][N_NEAR], out[N], r[N];
        const int64_t next = MOST(LEAST(k + AHEAD * step, batches - 1), 0);
        prefetch_batch(records + next, sides[next], opposite[next], step, x);
        prefetch(lower + next, sizeof *lower), prefetch(pivots + next, sizeof *pivots);
        prefetch_rows(order[next], b);
        load(order[k], x, u);
        load(order[k], b, r);
        load_beyond(k, owned, opposite, ghosts, x, beyond);
        ROWS(k, u, beyond, out);
#define LOWER(l) WIDEN(lower[k][i * (i - 1) / 2 + (l)])
        EACH(i, N) r[i] = LESS_PRODUCTS(r[i] - out[i], i, LOWER, r);
        EACH(i, N) r[i] *= pivots[k][i];
        EACH(back, N) {
            const int i = N - 1 - back;
            const lanes found = r[i];
            EACH(j, i) r[j] -= LOWER(j) * found;
            u[i] += found;
        }
        store(order[k], u, x);
    }
}

/* The records of the sides. edges is [PARTS][edges][local], flux_means is [local][SIDES][PARTS][...]
 * and jump_means [local][SIDES][...]. No `average` means no fluxes. */
void arrange_sides(int64_t batches, const int32_t (*order)[W], int64_t local, const int32_t *opposite,
                   const double *edges, const double *penalty, const double *average,
                   const double *flux_means, const double *jump_means, side (*sides)[SIDES]) {
    for (int64_t k = 0; k < batches; k++)
        for (int w = 0; w < W; w++)
            for (int f = 0; f < SIDES; f++) {
                side *s = sides[k] + f;
                const int64_t own = (int64_t)order[k][w] * SIDES + f;
                const int64_t other = opposite[own] < 0 ? own : opposite[own];
                s->penalty[w] = penalty[own];
                for (int m = 0; m < JUMP_MEANS; m++) s->mean[m][w] = jump_means[own * JUMP_MEANS + m];
                for (int t = 0; t < PARTS; t++) {
                    flux_part *p = s->part + t;
                    /* n |F| = -dim |K| grad(lambda_F) turns the edges' numbers into the flux's. */
                    const double weight = average && other != own ? -DIM * average[other] : 0;
                    const double *numbers = edges + t * (DIM * SIDES / 2) * local + other / SIDES;
                    p->weight[w] = average ? -DIM * average[own] : 0;
                    for (int l = 0; l < DIM; l++) p->other[l][w] = weight * numbers[EDGE[other % SIDES][l] * local];
                    for (int m = 0; m < FLUX_MEANS; m++) {
                        p->mean[m][w] = flux_means[(own * PARTS + t) * FLUX_MEANS + m];
                        p->other_mean[m][w] = flux_means[(other * PARTS + t) * FLUX_MEANS + m];
                    }
                }
            }
}
