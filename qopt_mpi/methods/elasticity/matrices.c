/* The Crouzeix-Raviart matrix of matrices.py, a row at a time, with no triplets in between.
 *
 * matrices.py defines DIM and LONGEST. Unknowns below `size` are owned, and `fixed` is no unknown.
 */
#include <stdint.h>

#define SIDES (DIM + 1)

typedef struct {
    int count;
    int32_t columns[LONGEST];
    double values[LONGEST];
} row;

/* Keeps the row sorted, and only its part from the diagonal on. */
static inline void add(row *r, int32_t least, int32_t fixed, int32_t column, double value) {
    if (column < least || column == fixed) return;
    int at = r->count;
    while (at && r->columns[at - 1] > column) at--;
    if (at && r->columns[at - 1] == column) {
        r->values[at - 1] += value;
        return;
    }
    for (int k = r->count++; k > at; k--) r->columns[k] = r->columns[k - 1], r->values[k] = r->values[k - 1];
    r->columns[at] = column, r->values[at] = value;
}

/* index is [component][face][cell], gradients [face][axis][cell], weights [cell][face][component].
 * places holds (cell * DIM + component) * SIDES + face for each owned unknown. */
void upper_rows(int64_t cells, int32_t size, int32_t fixed, const int32_t *index,
                const int64_t *places, const int32_t *opposite, const double *gradients,
                const double *mu, const double *lame, const double *weights, int64_t *starts,
                int32_t *columns, double *values) {
#define INDEX(b, j, cell) index[((b) * SIDES + (j)) * cells + (cell)]
#define SLOPE(j, axis) gradients[((j) * DIM + (axis)) * cells + cell]
    int64_t filled = starts[0] = 0;
    for (int32_t unknown = 0; unknown < size; unknown++) {
        const int a = places[unknown] / SIDES % DIM;
        const int64_t first = places[unknown] / (SIDES * DIM) * SIDES + places[unknown] % SIDES;
        const int64_t sides[2] = {first, opposite[first]};
        row r;
        r.count = 0;
        for (int s = 0; s < 2 && sides[s] >= 0; s++) {
            const int64_t cell = sides[s] / SIDES;
            const int i = sides[s] % SIDES;
            for (int j = 0; j < SIDES; j++) {
                double same = 0;
                for (int axis = 0; axis < DIM; axis++) same += SLOPE(i, axis) * SLOPE(j, axis);
                same *= mu[cell];
                for (int f = 0; f < SIDES; f++)
                    if (f != i && f != j) same += weights[(cell * SIDES + f) * DIM + a] * (DIM * (i == j) - 1);
                for (int b = 0; b < DIM; b++) {
                    const double value = mu[cell] * SLOPE(i, b) * SLOPE(j, a) + lame[cell] * SLOPE(i, a) * SLOPE(j, b);
                    add(&r, unknown, fixed, INDEX(b, j, cell), value + (a == b) * same);
                }
            }
            for (int f = 0; f < SIDES; f++) {
                const int32_t other = opposite[cell * SIDES + f];
                if (f == i || other < 0) continue;
                const double weight = weights[(cell * SIDES + f) * DIM + a];
                for (int l = 0; l < DIM; l++)
                    add(&r, unknown, fixed, INDEX(a, l + (l >= other % SIDES), other / SIDES),
                        weight * (1 - DIM * (l == i - (i > f))));
            }
        }
        for (int k = 0; k < r.count; k++)
            if (r.values[k] != 0) columns[filled] = r.columns[k], values[filled++] = r.values[k];
        starts[unknown + 1] = filled;
    }
}
