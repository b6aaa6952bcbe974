/* The pairing of topology.py and the joining of nodes.py, without sorting and without graphs. */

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
