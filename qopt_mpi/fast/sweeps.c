/* Gauss-Seidel sweeps over the upper triangle of a symmetric matrix for vectors in DIM dimensions.
 *
 * A row is a node or face with its DIM unknowns. It has full blocks, and multiples of the identity,
 * called links, for later rows.
 */

#define UNROLL UP_TO(4)
#define ABOVE(a, b) ((b) * ((b) - 1) / 2 + (a))

typedef double vector[DIM];
typedef double matrix[DIM][DIM];

typedef struct __attribute__((packed)) {
    vector inverse; /* of the diagonal; zero for a component that is held */
    double above[DIM * (DIM - 1) / 2];
    uint16_t blocks, links;
} row;
typedef struct __attribute__((packed)) {
    int32_t column;
    matrix value;
} block;
typedef struct __attribute__((packed)) {
    int32_t column;
    double value;
} link;

/* Below, U is the triangle without its diagonal D. Descending loops take the ends of the lists.
 * These are read in the direction of the rows, or the processor stops fetching ahead. */
INLINE void gather(const row *r, const block *blocks, const link *links, int descending,
                   const vector *x, vector sum) {
    vector more = {0};
    EACH(a, DIM) sum[a] = 0;
    for (int n = 0; n < r->links; n++) {
        const int k = descending ? r->links - 1 - n : n;
        EACH(a, DIM) more[a] += links[k].value * x[links[k].column][a];
    }
    for (int n = 0; n < r->blocks; n++) {
        const int k = descending ? r->blocks - 1 - n : n;
        EACH(b, DIM) EACH(a, DIM) sum[a] += blocks[k].value[a][b] * x[blocks[k].column][b];
    }
    EACH(a, DIM) sum[a] += more[a];
}

INLINE void scatter(const row *r, const block *blocks, const link *links, int descending,
                    const vector z, vector *y) {
    for (int n = 0; n < r->blocks; n++) {
        const int k = descending ? r->blocks - 1 - n : n;
        vector sum;
        EACH(b, DIM) sum[b] = y[blocks[k].column][b];
        EACH(a, DIM) EACH(b, DIM) sum[b] += blocks[k].value[a][b] * z[a];
        EACH(b, DIM) y[blocks[k].column][b] = sum[b];
    }
    for (int n = 0; n < r->links; n++) {
        const int k = descending ? r->links - 1 - n : n;
        EACH(a, DIM) y[links[k].column][a] += links[k].value * z[a];
    }
}

#define TRIANGLE \
    int64_t size, const row *restrict rows, const block *restrict blocks, const link *restrict links, \
        const int64_t *counts, const vector *restrict diagonal

/* y = (D + U)^-1 x, and rest = U y. */
void backward(TRIANGLE, const vector *restrict x, vector *restrict y, vector *restrict rest) {
    blocks += counts[0], links += counts[1];
    for (int64_t i = size; i--;) {
        vector sum, found;
        blocks -= rows[i].blocks, links -= rows[i].links;
        gather(rows + i, blocks, links, 1, y, sum);
        EACH(back, DIM) {
            const int b = DIM - 1 - back;
            found[b] = (x[i][b] - sum[b]) * rows[i].inverse[b];
            EACH(a, b) sum[a] += rows[i].above[ABOVE(a, b)] * found[b];
        }
        EACH(a, DIM) y[i][a] = found[a], rest[i][a] = sum[a];
    }
}

/* y = z + (D + U^T)^-1 x, where no z means zero. x is overwritten. */
void forward(TRIANGLE, vector *restrict x, const vector *restrict z, vector *restrict y) {
    for (int64_t i = 0; i < size; i++) {
        vector found, negated;
        EACH(b, DIM) {
            found[b] = x[i][b];
            EACH(a, b) found[b] -= rows[i].above[ABOVE(a, b)] * found[a];
            found[b] *= rows[i].inverse[b], negated[b] = -found[b];
        }
        scatter(rows + i, blocks, links, 0, negated, x);
        blocks += rows[i].blocks, links += rows[i].links;
        EACH(a, DIM) y[i][a] = z ? z[i][a] + found[a] : found[a];
    }
}

/* y = U x. */
void above(TRIANGLE, const vector *restrict x, vector *restrict y) {
    for (int64_t i = 0; i < size; i++) {
        vector sum;
        gather(rows + i, blocks, links, 0, x, sum);
        blocks += rows[i].blocks, links += rows[i].links;
        EACH(b, DIM) EACH(a, b) sum[a] += rows[i].above[ABOVE(a, b)] * x[i][b];
        EACH(a, DIM) y[i][a] = sum[a];
    }
}

/* y = U^T x + D z. */
void below(TRIANGLE, const vector *restrict x, const vector *restrict z, vector *restrict y) {
    blocks += counts[0], links += counts[1];
    for (int64_t i = size; i--;) {
        vector sum;
        EACH(b, DIM) {
            sum[b] = diagonal[i][b] * z[i][b];
            EACH(a, b) sum[b] += rows[i].above[ABOVE(a, b)] * x[i][a];
        }
        EACH(a, DIM) y[i][a] = sum[a];
        blocks -= rows[i].blocks, links -= rows[i].links;
        scatter(rows + i, blocks, links, 1, x[i], y);
    }
}
