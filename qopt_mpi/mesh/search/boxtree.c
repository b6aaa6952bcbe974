/* The tree of boxtree.py, with RUN cells in a leaf. Node k has the children FAN k + 1 ... FAN k + FAN,
 * and the leaves begin at `inner`. boxtree.py defines the margins. */

#define UNROLL UP_TO(4)

typedef double point[DIM];
typedef struct {
    point low, high;
} box;

static inline box around(const point *points, int count) {
    box b;
    EACH(a, DIM) b.low[a] = INFINITY, b.high[a] = -INFINITY;
    EACH(i, count) EACH(a, DIM) b.low[a] = LEAST(b.low[a], points[i][a]), b.high[a] = MOST(b.high[a], points[i][a]);
    return b;
}

static inline box grown(box b) {
    EACH(a, DIM) {
        const double margin = MARGIN * (b.high[a] - b.low[a]);
        b.low[a] -= margin, b.high[a] += margin;
    }
    return b;
}

void build(int64_t cells, const point *corners, int64_t inner, box *tree) {
    for (int64_t node = FAN * inner; node >= 0; node--) {
        const int64_t first = (node - inner) * RUN;
        box b = around(corners, 0);
        if (node < inner)
            for (const box *child = tree + FAN * node + 1; child <= tree + FAN * node + FAN; child++)
                EACH(a, DIM) b.low[a] = LEAST(b.low[a], child->low[a]), b.high[a] = MOST(b.high[a], child->high[a]);
        else if (first < cells) b = grown(around(corners + first * SIDES, LEAST(RUN, cells - first) * SIDES));
        tree[node] = b;
    }
}

typedef struct {
    int size, normals;
    const point *corners;
    box bounds;
    double slack, thickness[3];
    point normal[3];
} simplex;

/* A segment has a normal in each plane of two axes. A needle's is inexact, hence the thickness. */
static simplex described(const point *corners, int size) {
    simplex s = {size, 0, corners, around(corners, size)};
    point edges[2] = {{0}};
    EACH(a, DIM) s.slack = MOST(s.slack, ROUNDING * MOST(s.bounds.high[a], -s.bounds.low[a]));
    EACH(k, size - 1) EACH(a, DIM) edges[k][a] = corners[k + 1][a] - corners[0][a];
    if (size == 2)
        EACH(b, DIM) EACH(a, b) s.normal[s.normals][a] = edges[0][b], s.normal[s.normals++][b] = -edges[0][a];
    if (size == 3 && DIM == 3 && ++s.normals)
        EACH(a, DIM) s.normal[0][a] = edges[0][(a + 1) % DIM] * edges[1][(a + 2) % DIM] - edges[0][(a + 2) % DIM] * edges[1][(a + 1) % DIM];
    EACH(n, s.normals) EACH(k, size - 1) {
        double height = 0;
        EACH(a, DIM) height += edges[k][a] * s.normal[n][a];
        s.thickness[n] = MOST(s.thickness[n], fabs(height));
    }
    return s;
}

static inline int meets(const simplex *s, const box *b) {
    int apart = 0;
    EACH(a, DIM) apart |= !(b->low[a] <= s->bounds.high[a] + s->slack) | !(b->high[a] >= s->bounds.low[a] - s->slack);
    if (apart) return 0;
    EACH(n, s->normals) {
        double height = 0, reach = s->thickness[n];
        EACH(a, DIM) {
            height += ((b->low[a] + b->high[a]) / 2 - s->corners[0][a]) * s->normal[n][a];
            reach += ((b->high[a] - b->low[a]) / 2 + s->slack) * fabs(s->normal[n][a]);
        }
        apart |= fabs(height) > reach;
    }
    return !apart;
}

/* Whether no face of the cell has all of the simplex well outside. gradients is [face][axis][cell]. */
static inline int touches(const simplex *s, const point origin, const double *gradients, int64_t stride) {
    EACH(f, SIDES) {
        double highest = -INFINITY, slack = MARGIN;
        EACH(a, DIM) slack += s->slack * fabs(gradients[(f * DIM + a) * stride]);
        EACH(k, s->size) {
            double value = f == 0;
            EACH(a, DIM) value += gradients[(f * DIM + a) * stride] * (s->corners[k][a] - origin[a]);
            highest = MOST(highest, value);
        }
        if (highest < -slack) return 0;
    }
    return 1;
}

/* The pairs of the simplices from *next on, until there are `enough`; returns their number.
 * The results need room for so many and one more for each cell. */
int64_t search(int64_t cells, const point *corners, int64_t inner, const box *tree, int64_t stride,
               const double *gradients, int64_t count, int64_t size, const point *simplices,
               int64_t *next, int64_t enough, int64_t *sources, int64_t *found) {
    int64_t pairs = 0, stack[32 * FAN];
    for (; *next < count && pairs < enough; ++*next) {
        const simplex s = described(simplices + *next * size, size);
        int depth = 0;
        if (meets(&s, tree)) stack[depth++] = 0;
        while (depth) {
            const int64_t node = stack[--depth], first = (node - inner) * RUN;
            if (node < inner) {
                for (int64_t child = FAN * node + FAN; child > FAN * node; child--)
                    if (meets(&s, tree + child)) stack[depth++] = child;
                continue;
            }
            for (int64_t cell = first; cell < LEAST(first + RUN, cells); cell++) {
                const box b = grown(around(corners + cell * SIDES, SIDES));
                if (meets(&s, &b) && touches(&s, corners[cell * SIDES], gradients + cell, stride))
                    sources[pairs] = *next, found[pairs++] = cell;
            }
        }
    }
    return pairs;
}
