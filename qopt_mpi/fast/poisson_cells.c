/* Poisson's terms within cells, for W cells at a time, one in each lane of a vector.
 *
 * poisson_cells.py puts the sizes and tables in front of this text. Polynomials are in Bernstein's
 * basis: a derivative is a difference of coefficients, and a product of two functions is a multiple
 * of a third. So a coefficient that varies enters by its means against those third functions.
 */

typedef struct {
    lanes edge[DIM * SIDES / 2]; /* |K| grad(lambda_i).kappa grad(lambda_j), i < j */
    lanes mean[SLOPE_MEANS];
} conduction;

typedef struct {
    conduction part[PARTS];
    lanes reaction[REACTS], mean[CELL_MEANS];
} cell;

#define LANE(w) UP_TO(8) for (int w = 0; w < W; w++)
#define MEANS(count, means) ((count) ? (means) : 0)
/* The last lanes of a batch may repeat the first. */
#define REPEATS(cells, w) ((w) && (cells)[w] == (cells)[0])

static const lanes ZERO = {0};

/* Entry (i, j) is entries[at] * means[which[at]], at = i * down + j * along. No means are 1. */
typedef struct {
    const double *entries;
    int down, along;
    const int *which;
    const lanes *means;
} table;

/* A few rows at once keep their sums in registers. */
INLINE void add_rows(int first, int rows, int columns, int width, table t, const lanes *in, lanes *out) {
#define SUMS UP_TO(10) for (int i = 0; i < rows; i++) UP_TO(3) for (int k = 0; k < width; k++)
    lanes sums[10][DIM];
    SUMS sums[i][k] = out[(first + i) * width + k];
#define COLUMN SUMS { \
        const int at = (first + i) * t.down + j * t.along; \
        const lanes entry = t.means ? t.entries[at] * t.means[t.which[at]] : t.entries[at] - ZERO; \
        sums[i][k] += entry * in[j * width + k]; \
    }
    /* Unrolled, a long row's equal entries would be shared, and spill from the registers. */
    if (columns > 10) UP_TO(1) for (int j = 0; j < columns; j++) COLUMN
    else EACH(j, columns) COLUMN
    SUMS out[(first + i) * width + k] = sums[i][k];
}

/* out[rows][width] += t in[columns][width] */
INLINE void add_products(int rows, int columns, int width, table t, const lanes *in, lanes *out) {
    const int most = LEAST(10, (W == 8 ? 24 : 12) / width), panels = (rows + most - 1) / most;
    const int height = rows / panels, taller = rows % panels;
    for (int k = 0; k < taller; k++) add_rows(k * (height + 1), height + 1, columns, width, t, in, out);
    for (int k = taller; k < panels; k++) add_rows(k * height + taller, height, columns, width, t, in, out);
}

INLINE void add_product(int rows, int columns, table t, const lanes *in, lanes *out) {
    add_products(rows, columns, 1, t, in, out);
}

/* The edges, the faces or the cell: `count` entities, whose `own` nodes lead the `all` on each. */
INLINE void convert_entities(int count, int own, int all, const int *nodes, const double *matrix,
                             int transposed, lanes *u) {
    UNROLL for (int e = 0; own && e < count; e++, nodes += all) {
        lanes in[N], out[N];
        if (transposed) {
            EACH(i, own) in[i] = u[nodes[i]], out[i] = ZERO;
            EACH(i, all - own) out[own + i] = u[nodes[own + i]];
            add_product(all, own, (table){matrix, 1, all}, in, out);
            EACH(i, all) u[nodes[i]] = out[i];
        } else {
            EACH(i, all) in[i] = u[nodes[i]];
            EACH(i, own) out[i] = ZERO;
            add_product(own, all, (table){matrix, all, 1}, in, out);
            EACH(i, own) u[nodes[i]] = out[i];
        }
    }
}

/* From another basis to Bernstein's, or the transpose, in place. A coefficient depends only on those
 * of its entity and of that one's boundary, in the same way for all entities of a dimension. */
INLINE void convert(const double *shapes, int transposed, lanes *u) {
    UP_TO(3) for (int step = 0; step < DIM; step++) {
        const int *kind = KINDS[transposed ? step : DIM - 1 - step];
        convert_entities(kind[0], kind[1], kind[2], CLOSURES + kind[3], shapes + kind[4], transposed, u);
    }
}

INLINE void add_conduction(const conduction *c, const lanes *u, lanes *out) {
    const table mass = {*SLOPE_MASS, N_SLOPE, 1, *SLOPE_MEAN, MEANS(SLOPE_MEANS, c->mean)};
    lanes flux[N_SLOPE][DIM], moments[N_SLOPE][DIM];
    EACH(m, N_SLOPE) UP_TO(3) for (int k = 1; k <= DIM; k++) {
        lanes sum = moments[m][k - 1] = ZERO;
        UP_TO(3) for (int l = 0; l < DIM; l++)
            sum += c->edge[EDGE[k][l]] * (u[RAISED[m][l + (l >= k)]] - u[RAISED[m][k]]);
        flux[m][k - 1] = sum;
    }
    add_products(N_SLOPE, N_SLOPE, DIM, mass, *flux, *moments);
    EACH(m, N_SLOPE) {
        lanes sum = ZERO;
        UP_TO(3) for (int k = 0; k < DIM; k++) out[RAISED[m][k + 1]] += moments[m][k], sum += moments[m][k];
        out[RAISED[m][0]] -= sum;
    }
}

/* The matrices of other terms are blocks[which[cell]], where that is not negative. */
static void add_blocks(const int32_t *cells, const int32_t *which, const double (*blocks)[N][N],
                       const lanes *u, lanes *out) {
    for (int w = 0; w < W; w++)
        for (int i = 0; which[cells[w]] >= 0 && i < N; i++) {
            double sum = 0;
            for (int j = 0; j < N; j++) sum += blocks[which[cells[w]]][i][j] * u[j][w];
            out[i][w] += sum;
        }
}

/* out = the terms within the cells, of u. */
INLINE void cell_terms(const cell *c, const int32_t *cells, const int32_t *which,
                       const double (*blocks)[N][N], const lanes *u, lanes *out) {
    EACH(i, N) out[i] = ZERO;
#if REACTS
    add_product(N, N, (table){*CELL_MASS, N, 1, *CELL_MEAN, MEANS(CELL_MEANS, c->mean)}, u, out);
    EACH(i, N) out[i] *= c->reaction[0];
#endif
    for (int t = 0; t < PARTS; t++) add_conduction(c->part + t, u, out);
    if (which) add_blocks(cells, which, blocks, u, out);
}

/* The values of the cells' functions, whose places in x are index[cell]. */
INLINE void gather(const int32_t *cells, const int32_t (*index)[N], const double *x, lanes *u) {
    EACH(i, N) {
        lanes v = ZERO;
        LANE(w) v[w] = x[index[cells[w]][i]];
        u[i] = v;
    }
}

INLINE void scatter(const int32_t *cells, const int32_t (*index)[N], double factor, const lanes *u,
                    double *y) {
    for (int w = 0; w < W && !REPEATS(cells, w); w++) {
        const int32_t *places = index[cells[w]];
        EACH(i, N) y[places[i]] += factor * u[i][w];
    }
}

/* y += factor A x on a continuous space, in the basis `shapes`. */
void add_continuous(int64_t batches, const int32_t (*order)[W], const cell *records,
                    const int32_t *which, const double (*blocks)[N][N], const int32_t (*index)[N],
                    const double *shapes, const double *x, double factor, double *y) {
    for (int64_t k = 0; k < batches; k++) {
        lanes u[N], v[N];
        gather(order[k], index, x, u);
        convert(shapes, 0, u);
        cell_terms(records + k, order[k], which, blocks, u, v);
        convert(shapes, 1, v);
        scatter(order[k], index, factor, v, y);
    }
}

/* records[batch][first + row] = rows[row][cell], for records of `width` vectors. */
void arrange(int64_t batches, const int32_t (*order)[W], int64_t cells, int64_t count,
             const double *rows, int64_t first, int64_t width, lanes *records) {
    for (int64_t k = 0; k < batches; k++)
        for (int64_t row = 0; row < count; row++)
            LANE(w) records[k * width + first + row][w] = rows[row * cells + order[k][w]];
}

/* Put each of the cells in the first batch that has room, and none of its neighbours. So a batch can
 * be relaxed at once, and memory is still read nearly in order. Returns the number of batches: at
 * most count / W + SIDES + 1. `batch` is -1 for all local cells, and `filled` is 0 for all batches. */
int64_t schedule(int64_t count, const int64_t *cells, const int32_t (*opposite)[SIDES],
                 int32_t *batch, int32_t *filled, int32_t (*order)[W]) {
    int64_t open = 0, batches = 0;
    for (int64_t i = 0; i < count; i++) {
        const int32_t *other = opposite[cells[i]];
        int64_t k = open;
        for (int taken = 1; taken; k += taken) {
            taken = filled[k] == W;
            EACH(f, SIDES) taken |= other[f] >= 0 && batch[other[f] / SIDES] == k;
        }
        for (int w = filled[k]; w < (filled[k] ? filled[k] + 1 : W); w++) order[k][w] = cells[i];
        batch[cells[i]] = k, filled[k]++, batches = MOST(batches, k + 1);
        while (filled[open] == W) open++;
    }
    return batches;
}
