/* The methods of forest.py, one leaf at a time. MOVES and RANKS are the tables of marks.py. */
#define UNROLL UP_TO(4)

enum { STATE = SIDES, TIMES, ROOT, PATH, WIDTH };
/* A vertex starts the list of the midpoints of its edges to lower vertices. A midpoint knows the
 * next in its list, and the lower end. Vertex 0 is no midpoint, and so ends a list. */
enum { FIRST, NEXT, LOWER, SWEEP };

void plant(int64_t cells, const int64_t (*vertices)[SIDES], const double (*corners)[SIDES][DIM],
           const int16_t *marks, const int64_t *times, int64_t (*leaves)[WIDTH],
           double (*points)[DIM]) {
    for (int64_t c = 0; c < cells; c++) {
        int64_t *leaf = leaves[c];
        EACH(i, SIDES) EACH(k, DIM) points[vertices[c][i]][k] = corners[c][i][k];
        EACH(i, SIDES) leaf[i] = vertices[c][RANKS[marks[c] % ORDERS][i]];
        leaf[STATE] = marks[c] / ORDERS, leaf[TIMES] = times[c], leaf[ROOT] = c, leaf[PATH] = 1;
    }
}

INLINE int64_t midpoint(const int64_t (*lists)[4], int64_t a, int64_t b) {
    int64_t m = lists[MOST(a, b)][FIRST];
    while (m && lists[m][LOWER] != LEAST(a, b)) m = lists[m][NEXT];
    return m;
}

/* Whether a leaf has a cut edge, among those whose ends were both touched `since` a sweep. */
INLINE int hangs(const int64_t (*lists)[4], const int64_t *leaf, int64_t since) {
    for (int i = 0; i < DIM; i++) {
        if (lists[leaf[i]][SWEEP] < since) continue;
        for (int j = i + 1; j < SIDES; j++)
            if (lists[leaf[j]][SWEEP] >= since && midpoint(lists, leaf[i], leaf[j])) return 1;
    }
    return 0;
}

/* `sizes` are the numbers of leaves and points. Returns 0 if either has no more room. */
int64_t close_leaves(int64_t *sizes, int64_t most_leaves, int64_t (*leaves)[WIDTH],
                     int64_t most_points, double (*points)[DIM], int64_t (*lists)[4]) {
    for (int64_t sweep = 1, known = -1; known != sizes[1]; sweep++) {
        const int64_t old = sizes[0];
        known = sizes[1];
        for (int64_t c = 0; c < sizes[0]; c++) {
            int64_t *leaf = leaves[c], since = c < old ? MOST(sweep - 1, 1) : 1;
            for (; leaf[TIMES] || hangs(lists, leaf, since); since = 1) {
                if (sizes[0] == most_leaves || sizes[1] == most_points) return 0;
                const int64_t a = LEAST(leaf[0], leaf[1]), b = MOST(leaf[0], leaf[1]);
                int64_t m = midpoint(lists, a, b), every[SIDES + 1];
                if (!m) {
                    m = sizes[1]++;
                    for (int k = 0; k < DIM; k++) points[m][k] = 0.5 * (points[a][k] + points[b][k]);
                    lists[m][NEXT] = lists[b][FIRST], lists[m][LOWER] = a, lists[b][FIRST] = m;
                    lists[a][SWEEP] = lists[b][SWEEP] = sweep;
                }
                for (int k = 0; k < SIDES; k++) every[k] = leaf[k];
                every[SIDES] = m;
                for (int i = 1; i >= 0; i--) {
                    int64_t *child = i ? leaves[sizes[0]++] : leaf;
                    const int *move = MOVES[leaf[STATE]][i];
                    for (int k = 0; k < SIDES; k++) child[k] = every[move[k]];
                    child[STATE] = move[SIDES], child[TIMES] = MOST(leaf[TIMES] - 1, 0);
                    child[ROOT] = leaf[ROOT], child[PATH] = 2 * leaf[PATH] + i;
                }
            }
        }
    }
    return 1;
}

/* `names` are as large as can be on entry. */
void harvest(int64_t all, const int64_t (*leaves)[WIDTH], const int64_t *order, const int64_t *ids,
             const double (*points)[DIM], int64_t *names, int64_t count, int64_t (*vertices)[SIDES],
             double (*corners)[SIDES][DIM], int16_t *marks, int64_t *paths) {
    for (int64_t c = 0; c < all; c++) {
        const int64_t *leaf = leaves[order[c]];
        EACH(i, SIDES) names[leaf[i]] = LEAST(names[leaf[i]], ids[c] * SIDES + i);
    }
    for (int64_t c = 0; c < count; c++) {
        const int64_t *leaf = leaves[order[c]];
        int code = 0, bit = 0;
        EACH(i, SIDES) EACH(j, SIDES) if (i < j) code |= (names[leaf[i]] > names[leaf[j]]) << bit++;
        EACH(i, SIDES) {
            vertices[c][RANKS[code][i]] = names[leaf[i]];
            EACH(k, DIM) corners[c][RANKS[code][i]][k] = points[leaf[i]][k];
        }
        marks[c] = leaf[STATE] * ORDERS + code, paths[c] = leaf[PATH];
    }
}
