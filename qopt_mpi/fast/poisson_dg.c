/* The DG operator without a matrix, for W cells at a time, one in each lane of a vector.
 *
 * poisson_dg.py puts the sizes and reference tables in front of this text. Every face is handled
 * as face 0, opposite vertex 0, after ORDER has renumbered the nodes of its two cells.
 */

typedef struct {
    lanes edge[DIM * (DIM + 1) / 2]; /* kappa |K| grad(lambda_i).grad(lambda_j), i < j */
    lanes spring;
    struct {
        lanes penalty;    /* omega |F| */
        lanes weight;     /* turns this cell's edge numbers into its share of the mean flux */
        lanes other[DIM]; /* the neighbour's, already weighted */
    } side[DIM + 1];
} geometry;

/* Once the loops are unrolled, the tables' zeros cost nothing. */
#define ADD(sum, entry, value) if ((entry) != 0) sum += (entry) * (value)

static const lanes ZERO = {0};

INLINE void add_cell(const geometry *g, const lanes *u, lanes *out) {
    lanes metric[DIM][DIM], corners = ZERO;
    EACH(k, DIM) {
        metric[k][k] = ZERO;
        EACH(l, DIM) metric[k][k] -= g->edge[EDGE[k + 1][l]];
        EACH(l, DIM) if (l != k) metric[k][l] = g->edge[EDGE[k + 1][l < k ? l + 1 : l]];
    }
    EACH(m, N_CELL) {
        lanes slope[DIM];
        EACH(k, DIM) {
            slope[k] = ZERO;
            EACH(i, N) ADD(slope[k], CELL_SLOPE[k][m][i], u[i]);
        }
        EACH(k, DIM) {
            lanes stress = ZERO;
            EACH(l, DIM) stress += metric[k][l] * slope[l];
            EACH(i, N) ADD(out[i], CELL_SLOPE[k][m][i], stress);
        }
    }
    EACH(k, DIM + 1) corners += u[VERTEX[k]];
    EACH(k, DIM + 1) out[VERTEX[k]] += g->spring * corners;
}

/* theta and fluxes are the factors of the two flux terms. */
INLINE void add_face(const geometry *g, int f, const lanes *u, const lanes *beyond, double theta,
                     double fluxes, lanes *out) {
    lanes own[N], result[N], jump[N_FACE], direction[DIM];
    EACH(i, N) own[i] = u[ORDER[f][i]], result[i] = ZERO;
    EACH(k, DIM) direction[k] = g->side[f].weight * g->edge[EDGE[f][k]];
    EACH(a, N_FACE) jump[a] = own[ON_FACE[a]] - beyond[ON_FACE[a]];
    EACH(a, N_FACE) {
        lanes sum = ZERO;
        EACH(b, N_FACE) ADD(sum, FACE_MASS[a][b], jump[b]);
        result[ON_FACE[a]] = g->side[f].penalty * sum;
    }
    EACH(m, N_FLUX) {
        lanes flux = ZERO, moment = ZERO;
        EACH(a, N_FACE) ADD(moment, FLUX_MASS[m][a], jump[a]);
        moment *= -theta;
        EACH(k, DIM) {
            lanes here = ZERO, there = ZERO, weighted = direction[k] * moment;
            EACH(i, N) {
                ADD(here, FACE_SLOPE[k][m][i], own[i]);
                ADD(there, FACE_SLOPE[k][m][i], beyond[i]);
                ADD(result[i], FACE_SLOPE[k][m][i], weighted);
            }
            flux += g->side[f].other[k] * there - direction[k] * here;
        }
        flux *= fluxes;
        EACH(a, N_FACE) ADD(result[ON_FACE[a]], FLUX_MASS[m][a], flux);
    }
    EACH(i, N) out[ORDER[f][i]] += result[i];
}

static void rows(const geometry *g, const lanes *u, lanes beyond[][N], double theta, double fluxes,
                 lanes *restrict out) {
    EACH(i, N) out[i] = ZERO;
    add_cell(g, u, out);
    for (int f = 0; f <= DIM; f++) add_face(g, f, u, beyond[f], theta, fluxes, out);
}

INLINE void load(const double *x, int count, lanes *u) {
    if (count < W) EACH(i, N) u[i] = ZERO;
    for (int w = 0; w < count; w++) EACH(i, N) ((double *)(u + i))[w] = x[w * N + i];
}

/* The arithmetic then hides the wait for memory. */
INLINE void prefetch(const void *start, int bytes) {
    for (int at = 0; at < bytes; at += 64) __builtin_prefetch((const char *)start + at, 0, 2);
}

/* Cholesky factors of the diagonal blocks: rows packed, with inverted diagonal entries. */
void factorise(int64_t cells, const geometry *g, double theta, double fluxes, lanes *factors) {
    lanes unit[N] = {{0}}, nothing[DIM + 1][N] = {{{0}}}, column[N];
    for (int64_t first = 0; first < cells; first += W, g++, factors += N * (N + 1) / 2)
        for (int i = 0; i < N; i++) {
            unit[i] += 1;
            rows(g, unit, nothing, theta, fluxes, column);
            unit[i] = ZERO;
            lanes *row = factors + i * (i + 1) / 2;
            for (int j = 0; j <= i; j++) {
                const lanes *above = factors + j * (j + 1) / 2;
                lanes sum = column[j];
                for (int k = 0; k < j; k++) sum -= row[k] * above[k];
                if (j < i) row[j] = sum * above[j];
                else for (int w = 0; w < W; w++) row[i][w] = 1 / sqrt(sum[w]);
            }
        }
}

/* y = A x or, with D's factors in blocks, y = x + damping D^-1 (b - A x), where no x means zero.
 * opposite holds cell * (DIM + 1) + face, or -1; cells past the owned ones are in ghosts.
 * Only the listed batches of W cells are done. */
void sweep(int64_t listed, const int64_t *batches, const double *ghosts, int64_t cells,
           const geometry *geometries, const int32_t *opposite, double theta, double fluxes,
           const double *x, const lanes *blocks, const double *b, double damping, double *y) {
    static const double NONE[N];
    lanes u[N], beyond[DIM + 1][N], out[N], r[N];
    EACH(i, N) u[i] = out[i] = ZERO;
    for (int f = 0; f <= DIM; f++) EACH(i, N) beyond[f][i] = ZERO;
    for (int64_t k = 0; k < listed; k++) {
        const int64_t first = batches[k] * W;
        const geometry *g = geometries + batches[k];
        const lanes *factors = blocks ? blocks + batches[k] * (N * (N + 1) / 2) : 0;
        const int count = cells - first < W ? cells - first : W;
        if (x) {
            prefetch(g + 1, sizeof *g);
            load(x + first * N, count, u);
            for (int w = 0; w < count; w++)
                for (int f = 0; f <= DIM; f++) {
                    const int32_t side = opposite[(first + w) * (DIM + 1) + f];
                    const int64_t cell = (uint32_t)side / (DIM + 1);
                    const int *order = ORDER[(uint32_t)side % (DIM + 1)];
                    const double *from =
                        side < 0 ? NONE : cell < cells ? x + cell * N : ghosts + (cell - cells) * N;
                    EACH(i, N) ((double *)(beyond[f] + i))[w] = from[order[i]];
                }
        }
        if (factors) {
            prefetch(factors, N * (N + 1) / 2 * sizeof *factors);
            load(b + first * N, count, r);
        }
        if (x) rows(g, u, beyond, theta, fluxes, out);
        if (factors) {
            EACH(i, N) {
                r[i] -= out[i];
                EACH(j, i) r[i] -= factors[i * (i + 1) / 2 + j] * r[j];
                r[i] *= factors[i * (i + 3) / 2];
            }
            EACH(back, N) {
                const int i = N - 1 - back;
                r[i] *= factors[i * (i + 3) / 2];
                EACH(j, i) r[j] -= factors[i * (i + 1) / 2 + j] * r[i];
                r[i] = u[i] + damping * r[i];
            }
        }
        const lanes *result = factors ? r : out;
        for (int w = 0; w < count; w++) EACH(i, N) y[(first + w) * N + i] = ((double *)(result + i))[w];
    }
}
