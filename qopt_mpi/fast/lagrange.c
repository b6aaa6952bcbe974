/* Matrices on continuous Lagrange elements, a row at a time, with no triplets in between.
 *
 * A cell has N nodes with C components each. Numbers are global, with -1 for none; those from
 * `start` to `start + size` are owned. Owned columns and the others go to separate matrices.
 */
#include <stdlib.h>
#include <string.h>

/* On a regular mesh many entries cancel, up to this share of their cells' diagonal entries. */
#define ROUNDING 1e-13
#define UNROLL UP_TO(16)
#define SLOPE(k, a) gradients[((k) * DIM + (a)) * cells + cell]

typedef struct {
    int32_t *starts, *columns;
    double *values;
    int64_t filled;
} csr;

/* The places cell * N + i of each owned node, in runs that begin at `firsts`, which is zero on
 * entry and has two entries more than there are nodes. */
void incidence(int64_t places, const int32_t *nodes, int64_t size, int32_t *firsts, int32_t *found) {
    for (int64_t p = 0; p < places; p++)
        if (nodes[p] < size) firsts[nodes[p] + 2]++;
    for (int64_t r = 0; r < size; r++) firsts[r + 2] += firsts[r + 1];
    for (int64_t p = 0; p < places; p++)
        if (nodes[p] < size) found[firsts[nodes[p] + 1]++] = p;
}

/* The blocks of node i with all nodes of its cell. */
static inline void cell_row(int64_t cells, int64_t cell, int i, const double *gradients, double mu,
                            double lame, double (*restrict row)[C][C]) {
#if C == 1
    /* In place of gradients there is a number for each of the TERMS reference matrices. */
    for (int j = 0; j < N; j++) row[j][0][0] = 0;
    EACH(t, TERMS) for (int j = 0; j < N; j++) row[j][0][0] += gradients[t * cells + cell] * TENSOR[i][t][j];
#else
    EACH(j, N) {
        double dot = 0;
        EACH(a, C) EACH(b, C) row[j][a][b] = mu * SLOPE(i, b) * SLOPE(j, a) + lame * SLOPE(i, a) * SLOPE(j, b);
        EACH(a, C) dot += SLOPE(i, a) * SLOPE(j, a);
        EACH(a, C) row[j][a][a] += mu * dot;
    }
#endif
}

/* nodes are local: the `size` owned ones, then other ranks' in ascending order, and `count` for a
 * fixed one. remote has the global number of the first component of the others.
 * held is [node][component], or NULL; such a component keeps only its diagonal entry.
 * springs is [anchor][a][i][b][j], and anchors gives each cell's, or -1.
 * Returns 0 if memory runs out. */
int64_t stiffness(int64_t cells, const int32_t *nodes, int64_t size, int64_t count,
                  const int32_t *firsts, const int32_t *places, int64_t longest,
                  const int64_t *remote, const uint8_t *held, const double *gradients,
                  const double *volumes, const double *mu, const double *lame, const int32_t *anchors,
                  const double (*springs)[C][N][C][N], int32_t *starts, int32_t *columns,
                  double *values, int32_t *far_starts, int32_t *far_columns, double *far_values) {
    int32_t *slot = calloc(count + 1 + longest, sizeof *slot), *met = slot + count + 1;
    struct { double value[C][C], size; } *sums = malloc((longest + 1) * sizeof *sums);
    double row[N][C][C];
    csr parts[2] = {{starts, columns, values, 0}, {far_starts, far_columns, far_values, 0}};
    const int fits = slot && sums;
    starts[0] = far_starts[0] = 0;
    for (int64_t r = 0; fits && r < size; r++) {
        int n = 0;
        for (int32_t p = firsts[r]; p < firsts[r + 1]; p++) {
            const int64_t cell = places[p] / N;
            const int i = places[p] % N;
            if (C == 1) cell_row(cells, cell, i, gradients, 0, 0, row);
            else cell_row(cells, cell, i, gradients, volumes[cell] * mu[cell], volumes[cell] * lame[cell], row);
            if (anchors && anchors[cell] >= 0)
                for (int j = 0; j < N; j++)
                    EACH(a, C) EACH(b, C) row[j][a][b] += springs[anchors[cell]][a][i][b][j];
            for (int j = 0; j < N; j++) {
                const int32_t node = nodes[cell * N + j];
                if (!slot[node]) {
                    met[n++] = node, slot[node] = n;
                    memset(sums + n, 0, sizeof *sums);
                }
                EACH(a, C) EACH(b, C) sums[slot[node]].value[a][b] += row[j][a][b];
                sums[slot[node]].size += row[i][0][0];
            }
        }
        for (int k = 1; k < n; k++) {
            const int32_t node = met[k];
            int at = k;
            for (; at && met[at - 1] > node; at--) met[at] = met[at - 1];
            met[at] = node;
        }
        EACH(a, C) {
            for (int k = 0; k < n && met[k] < count; k++) {
                const int32_t node = met[k];
                csr *part = parts + (node >= size);
                EACH(b, C) {
                    const double value = sums[slot[node]].value[a][b];
                    const int zero = fabs(value) <= ROUNDING * sums[slot[node]].size;
                    const int dropped = zero || (held && (held[r * C + a] || held[node * C + b]));
                    if (dropped && (node != r || a != b)) continue;
                    part->columns[part->filled] = (node < size ? node * C : remote[node - size]) + b;
                    part->values[part->filled++] = value;
                }
            }
            EACH(k, 2) parts[k].starts[r * C + a + 1] = parts[k].filled;
        }
        for (int k = 0; k < n; k++) slot[met[k]] = 0;
    }
    free(slot), free(sums);
    return fits;
}
