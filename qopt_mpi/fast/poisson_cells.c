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
INLINE void add_rows(int first, int rows, int columns, table t, const lanes *in, lanes *out) {
    lanes sums[10];
    UP_TO(10) for (int i = 0; i < rows; i++) sums[i] = out[first + i];
    EACH(j, columns) UP_TO(10) for (int i = 0; i < rows; i++) {
        const int at = (first + i) * t.down + j * t.along;
        sums[i] += (t.means ? t.entries[at] * t.means[t.which[at]] : t.entries[at] - ZERO) * in[j];
    }
    UP_TO(10) for (int i = 0; i < rows; i++) out[first + i] = sums[i];
}

INLINE void add_product(int rows, int columns, table t, const lanes *in, lanes *out) {
    const int panels = (rows + 9) / 10, height = rows / panels, taller = rows % panels;
    for (int k = 0; k < taller; k++) add_rows(k * (height + 1), height + 1, columns, t, in, out);
    for (int k = taller; k < panels; k++) add_rows(k * height + taller, height, columns, t, in, out);
}

/* out = matrix in, or its transpose; the matrix is [N][N]. */
INLINE void convert(const double *matrix, int transposed, const lanes *in, lanes *out) {
    EACH(i, N) out[i] = ZERO;
    add_product(N, N, (table){matrix, transposed ? 1 : N, transposed ? N : 1}, in, out);
}

INLINE void add_conduction(const conduction *c, const lanes *u, lanes *out) {
    const table mass = {*SLOPE_MASS, N_SLOPE, 1, *SLOPE_MEAN, MEANS(SLOPE_MEANS, c->mean)};
    UP_TO(3) for (int k = 1; k <= DIM; k++) {
        lanes flux[N_SLOPE], moments[N_SLOPE];
        EACH(m, N_SLOPE) {
            flux[m] = moments[m] = ZERO;
            UP_TO(3) for (int l = 0; l < DIM; l++)
                flux[m] += c->edge[EDGE[k][l]] * (u[RAISED[m][l + (l >= k)]] - u[RAISED[m][k]]);
        }
        add_product(N_SLOPE, N_SLOPE, mass, flux, moments);
        EACH(m, N_SLOPE) out[RAISED[m][k]] += moments[m], out[RAISED[m][0]] -= moments[m];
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

/* y += factor A x on a continuous space, whose functions are the columns of `shapes`. */
void add_continuous(int64_t batches, const int32_t (*order)[W], const cell *records,
                    const int32_t *which, const double (*blocks)[N][N], const int32_t (*index)[N],
                    const double *shapes, const double *x, double factor, double *y) {
    for (int64_t k = 0; k < batches; k++) {
        lanes u[N], v[N];
        gather(order[k], index, x, v);
        convert(shapes, 0, v, u);
        cell_terms(records + k, order[k], which, blocks, u, v);
        convert(shapes, 1, v, u);
        scatter(order[k], index, factor, u, y);
    }
}

/* records[batch][first + row] = rows[row][cell], for records of `width` vectors. */
void arrange(int64_t batches, const int32_t (*order)[W], int64_t cells, int64_t count,
             const double *rows, int64_t first, int64_t width, lanes *records) {
    for (int64_t k = 0; k < batches; k++)
        for (int64_t row = 0; row < count; row++)
            LANE(w) records[k * width + first + row][w] = rows[row * cells + order[k][w]];
}
