/* What the smoother makes a cell's function from, and the transpose of that, on listed cells.
 *
 * A cell has N nodes, and K on each face, listed in ON_FACE. x and y have rows for the ghosts.
 */

#define UNROLL UP_TO(16)
#define MESH const int32_t (*labels)[N], const int32_t (*opposite)[SIDES], const double *share

typedef struct {
    double own[N], averaged[N], faces[SIDES][K];
} ingredients;

void average(int64_t count, const int64_t *cells, const int32_t (*labels)[N], const double (*weights)[N],
             const double (*x)[N], double *restrict at_nodes) {
    for (int64_t k = 0; k < count; k++)
        EACH(i, N) at_nodes[labels[cells[k]][i]] += weights[cells[k]][i] * x[cells[k]][i];
}

void share_out(int64_t count, const int64_t *cells, const int32_t (*labels)[N], const double (*weights)[N],
               const double *at_nodes, double (*restrict y)[N]) {
    for (int64_t k = 0; k < count; k++)
        EACH(i, N) y[cells[k]][i] += weights[cells[k]][i] * at_nodes[labels[cells[k]][i]];
}

void collect(int64_t count, const int64_t *cells, MESH, const double (*x)[N], const double *at_nodes,
             ingredients *restrict z) {
    for (int64_t k = 0; k < count; k++, z++) {
        const int64_t cell = cells[k];
        EACH(i, N) z->own[i] = x[cell][i], z->averaged[i] = at_nodes[labels[cell][i]];
        EACH(f, SIDES) {
            const uint32_t other = opposite[cell][f];
            EACH(a, K) z->faces[f][a] = share[cell * SIDES + f] * z->own[ON_FACE[f][a]];
            if (opposite[cell][f] >= 0)
                EACH(a, K) z->faces[f][a] += share[other] * x[other / SIDES][ON_FACE[other % SIDES][a]];
        }
    }
}

void spread(int64_t count, const int64_t *cells, MESH, ingredients *restrict z, double *restrict at_nodes,
            double (*restrict y)[N]) {
    for (int64_t k = 0; k < count; k++, z++) {
        const int64_t cell = cells[k];
        EACH(f, SIDES) {
            const uint32_t other = opposite[cell][f];
            EACH(a, K) z->own[ON_FACE[f][a]] += share[cell * SIDES + f] * z->faces[f][a];
            if (opposite[cell][f] >= 0)
                EACH(a, K) y[other / SIDES][ON_FACE[other % SIDES][a]] += share[other] * z->faces[f][a];
        }
        EACH(i, N) y[cell][i] += z->own[i], at_nodes[labels[cell][i]] += z->averaged[i];
    }
}
