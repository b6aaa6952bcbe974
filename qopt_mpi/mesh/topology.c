/* The pairing of topology.py and the joining of nodes.py, without sorting and without graphs;
 * and the measures of geometry.py. */

/* Each of the `count` vertices collects the sides that begin with it, and compares their others.
 * `firsts` has count + 2 zeros on entry. Returns 0 if a face has more than two sides, or if a
 * vertex has so many that sorting is faster. */
int64_t match(int64_t cells, const int32_t (*vertices)[SIDES], int64_t count, int32_t *firsts,
              int32_t *sides, int32_t *opposite) {
    enum { CROWD = 1024 };
    for (int64_t c = 0; c < cells; c++) firsts[vertices[c][0] + 2] += DIM, firsts[vertices[c][1] + 2]++;
    for (int64_t v = 0; v < count; v++) firsts[v + 2] += firsts[v + 1];
    for (int64_t c = 0; c < cells; c++)
        for (int f = 0; f < SIDES; f++) sides[firsts[vertices[c][f == 0] + 1]++] = c * SIDES + f;
    for (int64_t v = 0; v < count; v++) {
        const int32_t *own = sides + firsts[v], n = firsts[v + 1] - firsts[v];
        uint64_t keys[CROWD];
        if (n > CROWD) return 0;
        for (int i = 0; i < n; i++) {
            uint64_t key = 0;
            for (int k = 1; k < DIM; k++) key = key << 32 | vertices[own[i] / SIDES][k + (k >= own[i] % SIDES)];
            int partner = i, equal = 0;
            for (int j = 0; j < i; j++) partner = keys[j] == key ? j : partner, equal += keys[j] == key;
            if (equal > 1) return 0;
            keys[i] = key;
            opposite[own[partner]] = own[i], opposite[own[i]] = equal ? own[partner] : -1;
        }
    }
    return 1;
}

static inline int32_t root(int32_t *parents, int32_t place) {
    while (parents[place] != place) place = parents[place] = parents[parents[place]];
    return place;
}

/* Labels the `size` places of each cell by union-find, in the order of first occurrence, and
 * returns their count. on_face is [face][width]; no `joined` means all faces. */
int64_t join(int64_t cells, const int32_t *opposite, const uint8_t *joined, int64_t size,
             int64_t width, const int64_t *on_face, int32_t *labels) {
    for (int64_t p = 0; p < cells * size; p++) labels[p] = p;
    for (int32_t side = 0; side < cells * SIDES; side++) {
        const int32_t other = opposite[side];
        if (other < 0 || other > side || (joined && !joined[other])) continue;
        for (int k = 0; k < width; k++) {
            const int32_t a = root(labels, side / SIDES * size + on_face[side % SIDES * width + k]);
            const int32_t b = root(labels, other / SIDES * size + on_face[other % SIDES * width + k]);
            labels[a > b ? a : b] = a > b ? b : a;
        }
    }
    int32_t count = 0;
    for (int64_t p = 0; p < cells * size; p++) labels[p] = labels[p] == p ? count++ : labels[labels[p]];
    return count;
}

/* geometry.py's gradients_and_volumes and face_diameters, with the same rounding. The results have
 * the cells fastest in memory. */
#pragma STDC FP_CONTRACT OFF
#pragma GCC optimize("fp-contract=off")
#define UNROLL UP_TO(4)

void measure(int64_t cells, const double (*corners)[SIDES][DIM], double *gradients, double *volumes,
             double *diameters) {
    for (int64_t c = 0; c < cells; c++) {
        double e[DIM][DIM], minors[DIM][DIM], determinant = 0, squares[SIDES] = {0};
        EACH(i, DIM) EACH(k, DIM) e[i][k] = corners[c][i + 1][k] - corners[c][0][k];
        EACH(i, DIM) EACH(k, DIM) {
            const int i1 = (i + 1) % DIM, i2 = (i + 2) % DIM, k1 = (k + 1) % DIM, k2 = (k + 2) % DIM;
            minors[i][k] = DIM == 1   ? 1
                           : DIM == 2 ? (i == k ? e[i1][k1] : -e[i1][k1])
                                      : e[i1][k1] * e[i2][k2] - e[i1][k2] * e[i2][k1];
        }
        EACH(k, DIM) determinant += e[0][k] * minors[0][k];
        volumes[c] = fabs(determinant) / (DIM == 3 ? 6 : DIM);
        EACH(k, DIM) {
            double sum = 0;
            EACH(i, DIM) sum += gradients[((i + 1) * DIM + k) * cells + c] = minors[i][k] / determinant;
            gradients[k * cells + c] = -sum;
        }
        EACH(i, SIDES) EACH(j, i) {
            double square = 0;
            EACH(k, DIM) square += (corners[c][i][k] - corners[c][j][k]) * (corners[c][i][k] - corners[c][j][k]);
            EACH(f, SIDES) if (DIM == 1 || (f != i && f != j)) squares[f] = MOST(squares[f], square);
        }
        EACH(f, SIDES) diameters[f * cells + c] = sqrt(squares[f]);
    }
}
