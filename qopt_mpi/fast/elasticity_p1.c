/* The upper triangle of the Crouzeix-Raviart matrix of degree 1, and sweeps over it.
 *
 * A row is a face with its DIM unknowns. It has a full block for each later face of its two cells,
 * and a multiple of the identity, a link, for each later face that the penalty joins to it.
 */

#define UNROLL UP_TO(4)
#define ABOVE(a, b) ((b) * ((b) - 1) / 2 + (a))

enum { FIXED = -1, REMOTE = -2 };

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

/* faces gives each side's row; sides, one side of each row. gradients is [face][axis][cell], and
 * weights [cell][face][component]. Columns of other ranks go to `far`, as sides, with their rows.
 * springs is [anchor][a][i][b][j], and anchors gives each cell's, or -1.
 * `counts` receives the numbers of blocks, links and far blocks. */
void assemble(int64_t size, int64_t cells, const int32_t *faces, const int32_t *sides,
              const int32_t *opposite, const double *gradients, const double *volumes,
              const double *mu, const double *lame, const double *weights, const int32_t *anchors,
              const double (*springs)[DIM][SIDES][DIM][SIDES], row *rows, block *blocks, link *links,
              vector *diagonal, block *far, int32_t *far_rows, int64_t *counts) {
    int64_t n_blocks = 0, n_links = 0, n_far = 0;
    for (int32_t r = 0; r < size; r++) {
        const int64_t first_block = n_blocks, first_link = n_links;
        const int32_t both[2] = {sides[r], opposite[sides[r]]};
        matrix own = {{0}};
        for (int s = 0; s < 2 && both[s] >= 0; s++) {
            const int64_t cell = both[s] / SIDES;
            const int i = both[s] % SIDES;
            const double scale = DIM * DIM * volumes[cell], *w = weights + cell * SIDES * DIM;
            vector gi, gj;
            EACH(a, DIM) gi[a] = scale * gradients[(i * DIM + a) * cells + cell];
            EACH(j, SIDES) {
                const int32_t column = faces[cell * SIDES + j];
                if (column < r && column != REMOTE) continue;
                block found = {column};
                double dot = 0;
                EACH(a, DIM) gj[a] = gradients[(j * DIM + a) * cells + cell], dot += gi[a] * gj[a];
                EACH(a, DIM) {
                    EACH(b, DIM) found.value[a][b] = mu[cell] * gi[b] * gj[a] + lame[cell] * gi[a] * gj[b];
                    double jumps = 0;
                    EACH(f, SIDES) jumps += f != i && f != j ? w[f * DIM + a] : 0;
                    found.value[a][a] += mu[cell] * dot + (i == j ? DIM - 1 : -1) * jumps;
                }
                if (anchors && anchors[cell] >= 0)
                    EACH(a, DIM) EACH(b, DIM) found.value[a][b] += springs[anchors[cell]][a][i][b][j];
                if (j == i) EACH(a, DIM) EACH(b, DIM) own[a][b] += found.value[a][b];
                else if (column != REMOTE) blocks[n_blocks++] = found;
                else found.column = cell * SIDES + j, far_rows[n_far] = r, far[n_far++] = found;
            }
            EACH(f, SIDES) {
                const int32_t other = opposite[cell * SIDES + f];
                if (f == i || other < 0) continue;
                const int g = other % SIDES;
                EACH(l, DIM) {
                    const int32_t side = other - g + l + (l >= g), column = faces[side];
                    const double value = w[f * DIM] * (l == i - (i > f) ? 1 - DIM : 1);
                    if (column > r) links[n_links++] = (link){column, value};
                    if (column != REMOTE) continue;
                    far_rows[n_far] = r, far[n_far] = (block){side};
                    EACH(a, DIM) far[n_far].value[a][a] = value;
                    n_far++;
                }
            }
        }
        rows[r].blocks = n_blocks - first_block, rows[r].links = n_links - first_link;
        EACH(b, DIM) {
            diagonal[r][b] = own[b][b];
            EACH(a, b) rows[r].above[ABOVE(a, b)] = own[a][b];
        }
    }
    counts[0] = n_blocks, counts[1] = n_links, counts[2] = n_far;
}

/* Below, U is the triangle without its diagonal D. Descending loops take the ends of the lists. */
INLINE void gather(const row *r, const block *blocks, const link *links, const vector *x, vector sum) {
    vector more = {0};
    EACH(a, DIM) sum[a] = 0;
    for (int k = r->links; k--;) EACH(a, DIM) more[a] += links[k].value * x[links[k].column][a];
    for (int k = r->blocks; k--;)
        EACH(b, DIM) EACH(a, DIM) sum[a] += blocks[k].value[a][b] * x[blocks[k].column][b];
    EACH(a, DIM) sum[a] += more[a];
}

/* The lists are read in the direction of the rows, or the processor stops fetching ahead. */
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
        gather(rows + i, blocks, links, y, sum);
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
        gather(rows + i, blocks, links, x, sum);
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
